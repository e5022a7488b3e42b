"""The three sources of a loop's spec: its config, its plant's `info`, and bounds set by command."""

import contextlib
from collections.abc import Collection

from rto_service.config.loop import LoopConfig
from rto_service.control.checkpoint import Checkpoint
from rto_service.control.spec import NewBounds, Spec, merge
from rto_service.errors import UsageError
from rto_service.names import unknown
from rto_service.protocol import PlantInfo


class Terms:
    def __init__(self, config: LoopConfig, plant_prefix: str, saved: Checkpoint) -> None:
        self._config = config
        self._prefix = plant_prefix
        self.bounds = dict(saved.bounds)
        self.info = saved.info
        # After a power cut the broker may lack the info. Under the same config, the old one holds.
        with contextlib.suppress(UsageError):
            if self.spec() == saved.spec:
                return
        self.info = None

    def take(self, info: PlantInfo, *, keep_starts: bool) -> None:
        """A plant may give its present point as `start`, but "back to the start" means where we began."""
        old = self.info.variables if self.info and keep_starts else {}
        variables = {
            name: new.model_copy(update={"start": old[name].start})
            if name in old and old[name].start is not None
            else new
            for name, new in info.variables.items()
        }
        self.info = info.model_copy(update={"variables": variables})

    def spec(self, bounds: dict[str, NewBounds] | None = None) -> Spec:
        """Raises UsageError if the sources do not make one."""
        return merge(self._config, self.info, bounds or self.bounds, self._config.move_topics(self._prefix))

    def with_bounds(self, name: str, low: float, high: float) -> dict[str, NewBounds]:
        return self.bounds | {name: NewBounds(low=low, high=high, configured=self._configured(name))}

    def drop_outdated_bounds(self) -> list[str]:
        """Says which bounds set by command have given way to an edited config."""
        outdated = [name for name, new in self.bounds.items() if new.configured != self._configured(name)]
        self.bounds = {name: new for name, new in self.bounds.items() if name not in outdated}
        return [f"the bounds of {name} set by command: the config's have changed" for name in outdated]

    def explain(self, error: UsageError, other_plants: Collection[str]) -> str:
        """Why there is no spec, and what to do."""
        topic, plant = self._config.plant_topics(self._prefix).info, self._config.plant
        if self.info:
            return f"{topic}: {error}"
        why = f"waiting for {topic}, since {error}; is the plant running, and may this user read that topic?"
        if other_plants and plant not in other_plants:
            why += f" The broker has other plants: {unknown(plant, other_plants, 'plant')}"
        return why

    def _configured(self, name: str) -> tuple[float | None, float | None]:
        variable = self._config.variables.get(name)
        return (variable.low, variable.high) if variable else (None, None)
