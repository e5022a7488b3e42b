"""The ant colony. Each ant is a generator that yields a point and is sent its reading."""

import math
from collections import deque
from collections.abc import Callable, Generator, Hashable
from dataclasses import dataclass, field

import numpy as np

from rto_service.optimizers.interfaces import Picture, Reading, Setup, Vector
from rto_service.optimizers.ranking import Ranking
from rto_service.optimizers.settings import CiacSettings
from rto_service.optimizers.spots import Spots
from rto_service.optimizers.turns import Turns

Moves = Generator[Vector, Reading | None, None]
STACK_DEPTH = 3
ARRIVED = 0.25  # of the visible zone
FARTHEST_WALK = 10  # steps from home to a random place


@dataclass(slots=True, eq=False)
class Ant:
    place: Vector
    zone: float  # π, the radius of the visible zone
    stimulus: float  # χ, its leaning to the stigmergic channel
    scout: bool  # reads no messages, so that the colony never gathers on one optimum
    motivation: float = 0.0  # ω
    reading: Reading | None = None
    messages: deque[Reading] = field(default_factory=lambda: deque(maxlen=STACK_DEPTH))


class Colony:
    """The ants and their two channels. What an ant does when neither has news is a part, `initiative`."""

    def __init__(
        self, setup: Setup, settings: CiacSettings, initiative: Callable[["Colony", Ant], Moves]
    ) -> None:
        self.setup = setup
        self.rank = Ranking()
        self.spots = Spots(setup.dimensions, settings.persistence)
        self._settings = settings
        self._initiative = initiative
        self._rng = setup.rng
        self._steps = 0
        self._longest_move = 1.0 if setup.max_step is None else np.minimum(2 * setup.max_step, 1.0)
        home = self._rng.random(setup.dimensions) if setup.start is None else setup.start
        followers = settings.ants - int(settings.scout_share * settings.ants)
        self.ants = [
            self._new_ant(self._anywhere(home) if index else home, scout=index >= followers)
            for index in range(settings.ants)
        ]
        self._lives = [self._life(ant) for ant in self.ants]
        self._turns = Turns([next(life) for life in self._lives], settings.leader_share, setup)

    def propose(self, position: Vector | None) -> tuple[Hashable, Vector]:
        # With more trials out than ants, the extra ones look around an ant and report by message.
        return self._turns.take() or (None, self.around(self._any_ant()))

    def learn(self, ticket: Hashable, reading: Reading | None) -> None:
        if isinstance(ticket, int):
            if reading is not None:
                self.rank.see(reading)
            self._turns.score(ticket, self.rank(reading))
            self._turns.wait(ticket, self._lives[ticket].send(reading))
        elif reading is not None:
            self.notice(reading)

    def notice(self, reading: Reading) -> None:
        self.rank.see(reading)
        self.send(reading)

    def picture(self) -> Picture:
        strengths = self.spots.pheromone / self.spots.pheromone.max(initial=1.0)
        spots = list(zip(self.spots.places, strengths.tolist(), strict=True))
        return Picture([ant.place for ant in self.ants], spots)

    def responds(self, stimulus: float, threshold: float, power: float) -> bool:
        """Yes with probability 1 / (1 + exp(-power (stimulus - threshold)))."""
        return 2 * self._rng.random() < 1 + math.tanh(power * (stimulus - threshold) / 2)

    def move(self, ant: Ant, place: Vector) -> Moves:
        """The ant stays where it was if the trial fails or goes further past a limit."""
        reading = yield place
        if reading is None:
            return
        if self.rank(reading)[0] <= self.rank(ant.reading)[0]:
            self.settle(ant, reading)

    def settle(self, ant: Ant, reading: Reading) -> None:
        ant.place, ant.reading = reading.x.clip(0, 1), reading

    def scatter(self, ant: Ant) -> Moves:
        """A fresh start at a random place."""
        best = min(self.ants, key=lambda other: self.rank(other.reading))
        ant.place, ant.reading, ant.zone = self._anywhere(best.place), None, self.draw_zone()
        yield from self.move(ant, ant.place)

    def around(self, ant: Ant, place: Vector | None = None) -> Vector:
        """A random point within half the ant's visible zone, on each axis, of its place or of another."""
        shift = np.minimum(ant.zone, self._longest_move) * (self._rng.random(len(ant.place)) - 0.5)
        point: Vector = ((ant.place if place is None else place) + shift).clip(0, 1)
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
        usual = 1 / (2 * math.sqrt(settings.ants))  # the paper's S / (n √η), always with n = 2
        mean = usual if settings.zone_mean is None else settings.zone_mean
        sd = usual if settings.zone_sd is None else settings.zone_sd
        return min(max(abs(self._rng.normal(mean, sd)), settings.min_zone), 1.0)

    def _life(self, ant: Ant) -> Moves:
        settings = self._settings
        yield from self.move(ant, ant.place)
        while True:
            self._steps += 1
            if self._steps % len(self.ants) == 0:
                self.spots.evaporate()
            if self.responds(ant.stimulus, settings.channel_threshold, settings.channel_power):
                lead = self._read_spots(ant)
            else:
                lead = self._read_messages(ant)
            if lead is None:
                yield from self._initiative(self, ant)
            else:
                yield from self.move(ant, lead)

    def _read_spots(self, ant: Ant) -> Vector | None:
        """A centre that a random move could reach is no news, and is not worth an evaluation."""
        centre = self.spots.gravity_centre(ant.place, ant.zone)
        return None if centre is None or math.dist(centre, ant.place) < ARRIVED * ant.zone else centre

    def _read_messages(self, ant: Ant) -> Vector | None:
        while ant.messages and not ant.scout:
            message = ant.messages.pop()
            if self.rank(message) < self.rank(ant.reading):
                return self.around(ant, message.x)
        return None

    def _new_ant(self, place: Vector, scout: bool) -> Ant:
        stimulus = self._rng.normal(self._settings.channel_mean, self._settings.channel_sd)
        return Ant(place, self.draw_zone(), min(max(stimulus, 0.0), 1.0), scout)

    def _any_ant(self) -> Ant:
        return self.ants[int(self._rng.random() * len(self.ants))]

    def _anywhere(self, home: Vector) -> Vector:
        reach = 1.0 if self.setup.max_step is None else FARTHEST_WALK * self.setup.max_step
        return self._rng.uniform(np.maximum(home - reach, 0), np.minimum(home + reach, 1))
