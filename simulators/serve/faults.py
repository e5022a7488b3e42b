"""What stands between a true answer and its reader: noise, latency and a faulty link."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from simulators.problem import Answer


@dataclass(frozen=True)
class Noise:
    """Standard deviations: the objective's in its own units, each output's as a share of its size.

    `sensors` adds to the named outputs, in their own units.
    """

    rng: random.Random
    value: float = 0.0
    outputs: float = 0.0
    sensors: Mapping[str, float] = field(default_factory=dict)

    def add(self, answer: Answer) -> Answer:
        outputs = answer.outputs
        if self.outputs or self.sensors:
            outputs = {name: self.measure(name, output) for name, output in outputs.items()}
        return Answer(self.rng.gauss(answer.value, self.value) if self.value else answer.value, outputs)

    def measure(self, name: str, output: float) -> float:
        if self.outputs:
            output *= self.rng.gauss(1, self.outputs)
        return self.rng.gauss(output, self.sensors[name]) if name in self.sensors else output


@dataclass(frozen=True)
class Faults:
    """`drop`, `delay`, `repeat` and `corrupt` are shares of the messages; the rest are seconds."""

    rng: random.Random
    latency: float = 0.0
    drop: float = 0.0
    delay: float = 0.0
    delay_seconds: float = 0.0
    repeat: float = 0.0
    corrupt: float = 0.0

    def deliveries(
        self, payload: bytes, corruptions: Callable[[bytes], Sequence[bytes]]
    ) -> list[tuple[float, bytes]]:
        """What to send in place of one message, each after so many seconds."""
        if self._happens(self.drop):
            return []
        if self._happens(self.corrupt):
            payload = self.rng.choice(corruptions(payload))
        wait = self.latency + (self.delay_seconds if self._happens(self.delay) else 0.0)
        return [(wait, payload)] * (2 if self._happens(self.repeat) else 1)

    def _happens(self, share: float) -> bool:
        return self.rng.random() < share
