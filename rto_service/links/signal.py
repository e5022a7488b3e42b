"""One tag over time."""

import math
from typing import Any

from rto_service.config.tags import Tag
from rto_service.links.formats import Quality, Sample

REPEATS_AT_REST = 3


class Signal:
    """A tag's newest live value."""

    def __init__(self, tag: Tag) -> None:
        self.tag = tag
        self.reset()

    def reset(self) -> None:
        self.value: float | None = None
        self.time = -math.inf
        self.retained: float | None = None  # of unknown age, so never a reading
        self.trouble = "no message came"
        self.has_spoken = False  # anything but a readable retained message
        self._stamp: Any = None
        self._repeats = 0

    @property
    def at_rest(self) -> bool:
        return self._repeats >= REPEATS_AT_REST

    def take(self, sample: Sample, now: float) -> float | None:
        """The sample's value, if it is a fresh and good one."""
        value = sample.value
        if value is None:
            self.trouble, self.has_spoken = sample.why, True
            if sample.quality is Quality.BAD:
                self.value = None
            return None
        repeated, self._stamp = sample.time is not None and sample.time == self._stamp, sample.time
        if sample.quality is Quality.RETAINED:
            self.retained, self.trouble = value, "only a retained message came, which is of unknown age"
            if value != self.value:
                self.value = None  # it changed while we were not connected
            return None
        self.has_spoken = True
        if repeated:
            self.trouble = "its timestamp does not advance"
        else:
            self._repeats = self._repeats + 1 if value == self.value else 1
            self.value, self.time, self.trouble = value, now, "no new message came"
            return value
        return None
