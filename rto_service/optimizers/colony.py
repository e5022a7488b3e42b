"""The ant colony. Each ant is a generator that yields a point and is sent its reading."""

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field

import numpy as np

from rto_service.optimizers.parts import Picture, Reading, Setup, Vector
from rto_service.optimizers.ranking import Ranking
from rto_service.optimizers.settings import CiacSettings
from rto_service.optimizers.spots import Spots

Moves = Generator[Vector, Reading | None, None]
STACK_DEPTH = 3


@dataclass(slots=True, eq=False)
class Ant:
    place: Vector
    zone: float  # π, the radius of the visible zone
    stimulus: float  # χ, its leaning to the stigmergic channel
    motivation: float = 0.0  # ω
    reading: Reading | None = None
    messages: deque[Reading] = field(default_factory=lambda: deque(maxlen=STACK_DEPTH))
    searching: bool = False


class Colony:
    """The two channels and the turns. What an ant does when neither channel has news is a part, `initiative`."""

    def __init__(
        self, setup: Setup, settings: CiacSettings, initiative: Callable[["Colony", Ant], Moves]
    ) -> None:
        self.setup = setup
        self.rank = Ranking()
        self.spots = Spots(setup.dimensions, settings.persistence)
        self._settings = settings
        self._initiative = initiative
        self._rng = setup.rng
        self.ants = [self._new_ant() for _ in range(settings.ants)]
        if setup.start is not None:
            self.ants[0].place = setup.start
        self._lives = [self._life(ant) for ant in self.ants]
        self._ready = deque((index, next(life)) for index, life in enumerate(self._lives))
        self._steps = 0

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        if self._ready:
            return self._ready.popleft()
        ant = self._any_ant()
        return None, self.near(ant.place, ant.zone)

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if not isinstance(ticket, int):
            if reading is not None:
                self.notice(reading)
            return
        if reading is not None:
            self.rank.see(reading)
        turn = ticket, self._lives[ticket].send(reading)
        if self.ants[ticket].searching and self.setup.max_step is not None:
            self._ready.appendleft(turn)
        else:
            self._ready.append(turn)

    def notice(self, reading: Reading) -> None:
        self.rank.see(reading)
        self.send(reading)

    def picture(self) -> Picture:
        strengths = self.spots.pheromone / self.spots.pheromone.max(initial=1.0)
        return Picture(
            [ant.place for ant in self.ants], list(zip(self.spots.places, strengths.tolist(), strict=True))
        )

    def responds(self, stimulus: float, threshold: float, power: float) -> bool:
        """Yes with probability 1 / (1 + exp(-power (stimulus - threshold)))."""
        return 2 * self._rng.random() < 1 + math.tanh(power * (stimulus - threshold) / 2)

    def move(self, ant: Ant, place: Vector) -> Moves:
        reading = yield np.minimum(np.maximum(place, 0.0), 1.0)
        if reading is not None or ant.reading is None:
            ant.place, ant.reading = np.clip(place if reading is None else reading.x, 0, 1), reading

    def near(self, place: Vector, zone: float) -> Vector:
        point: Vector = np.minimum(np.maximum(place + zone * (self._rng.random(len(place)) - 0.5), 0.0), 1.0)
        return point

    def send(self, reading: Reading | None) -> None:
        if reading is not None:
            self._any_ant().messages.append(reading)

    def quality(self, ant: Ant) -> float:
        """The share of the colony that is no better off than this ant: above 0, whatever the cost's scale."""
        own = self.rank(ant.reading)
        return sum(self.rank(other.reading) >= own for other in self.ants) / len(self.ants)

    def draw_zone(self) -> float:
        settings = self._settings
        usual = 1 / (self.setup.dimensions * math.sqrt(settings.ants))
        mean = usual if settings.zone_mean is None else settings.zone_mean
        sd = usual if settings.zone_sd is None else settings.zone_sd
        return min(max(abs(self._rng.normal(mean, sd)), settings.min_zone), 1.0)

    def _new_ant(self) -> Ant:
        stimulus = self._rng.normal(self._settings.channel_mean, self._settings.channel_sd)
        return Ant(self._rng.random(self.setup.dimensions), self.draw_zone(), min(max(stimulus, 0.0), 1.0))

    def _any_ant(self) -> Ant:
        return self.ants[int(self._rng.random() * len(self.ants))]

    def _life(self, ant: Ant) -> Moves:
        yield from self.move(ant, ant.place)
        while True:
            self._steps += 1
            if self._steps % len(self.ants) == 0:
                self.spots.evaporate()
            if self.responds(ant.stimulus, self._settings.channel_threshold, self._settings.channel_power):
                lead = self.spots.gravity_centre(ant.place, ant.zone)
            else:
                lead = self._read_messages(ant)
            yield from self._initiative(self, ant) if lead is None else self.move(ant, lead)

    def _read_messages(self, ant: Ant) -> Vector | None:
        while ant.messages:
            message = ant.messages.pop()
            if self.rank(message) < self.rank(ant.reading):
                return self.near(message.x, ant.zone)
        return None
