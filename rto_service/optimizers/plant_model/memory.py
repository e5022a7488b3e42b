"""What is remembered, in bounded room: the readings, and the points that gave none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model.gaussian_process import Matrix
from rto_service.problem.definition import Observation

NEWEST_SHARE = 0.3  # of the room, for the newest live readings, however alike they are
PAST_SHARE = 0.5  # of the room, which past rows give up to live readings
AGE_DISTANCE = 0.03  # readings whose ages differ by a factor of e are as unlike as this share of a range
MAX_FAILURES = 60
LONGEST_RUN = 3  # more failures in a row than this are put down to the link, once a reading comes
BACKOFF = 3.0  # each further failure in a place keeps it closed this many times as long
LONGEST_CLOSED = 500.0  # moves


def capacity(inputs: int) -> int:
    """How many readings are kept. Fitting takes time as the cube of this."""
    return min(72 + 12 * inputs, 300)


class Record(NamedTuple):
    number: int  # serial
    inputs: Vector  # the variables, then the disturbances
    observation: Observation


def ranges(inputs: Matrix, spans: Vector) -> Vector:
    """The size of each input: a variable's span, and a guess from the readings for one that has none.

    What a disturbance has shown so far may be only its noise, and its magnitude may be mostly offset. The
    guess is the geometric mean of the two.
    """
    seen, size = np.ptp(inputs, axis=0), np.abs(inputs).max(axis=0)
    guess = np.where(seen > 1e-9 * size, 1.5 * np.sqrt(seen * np.maximum(seen, size)), 0.5 * size)
    known = np.pad(spans, (0, len(guess) - len(spans)))
    return np.where(known > 0, known, np.where(guess > 0, guess, 1.0))


def thinned(records: Sequence[Record], spans: Vector) -> tuple[Record, ...]:
    """Drops the older of the two most alike readings until the rest fit. A rare condition is so kept."""
    room = capacity(len(records[0].inputs))
    if len(records) <= room:
        return tuple(records)
    inputs = np.array([each.inputs for each in records])
    past = np.array([each.observation.past for each in records])
    numbers = np.array([each.number for each in records])
    age = np.log(numbers.max() - numbers + room * NEWEST_SHARE)
    places = np.column_stack([inputs / ranges(inputs, spans), AGE_DISTANCE * age])
    distance = cdist(places, places, "sqeuclidean")
    distance[np.tri(len(records), dtype=bool)] = np.inf  # leaves each row the later records
    distance[np.flatnonzero(~past)[-int(room * NEWEST_SHARE) :]] = np.inf
    kept = np.ones(len(records), dtype=bool)
    for _ in range(len(records) - room):
        among = kept & past if (kept & past).sum() > room * PAST_SHARE else kept
        dropped = np.flatnonzero(among)[distance.min(axis=1)[among].argmin()]
        kept[dropped], distance[:, dropped] = False, np.inf
    return tuple(each for each, keep in zip(records, kept, strict=True) if keep)


def spread_out(inputs: Matrix, spans: Vector) -> list[int]:
    """Of many rows in time order, as many as fit: half evenly in time, half by farthest-point sampling."""
    room = capacity(inputs.shape[1])
    if len(inputs) <= room:
        return list(range(len(inputs)))
    places = np.column_stack([inputs / ranges(inputs, spans), np.linspace(0, AGE_DISTANCE, len(inputs))])
    chosen: list[int] = np.linspace(0, len(inputs) - 1, room // 2).round().astype(int).tolist()
    distance = np.full(len(inputs), np.inf)
    for turn in range(room):
        if turn == len(chosen):
            chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(places[chosen[turn]][None], places, "sqeuclidean")[0])
    return sorted(set(chosen))


@dataclass(frozen=True)
class Failures:
    """Points that gave no reading, in shares of a range, each with the count of moves at that time.

    A failure closes the points that are nearer to it than to any reading. It does so for a few moves, since
    it may be a lost message, and for longer with each failure beside it: exponential backoff.
    """

    points: tuple[tuple[Vector, int], ...] = ()
    in_a_row: int = 0

    def after_failure(self, x: Vector, now: int) -> "Failures":
        return Failures((*self.points, (x, now))[-MAX_FAILURES:], min(self.in_a_row + 1, MAX_FAILURES))

    def after_reading(self, x: Vector) -> "Failures":
        points = self.points[: len(self.points) - max(self.in_a_row - LONGEST_RUN, 0)]
        return replace(self, points=tuple(p for p in points if np.abs(p[0] - x).max() > 1e-3), in_a_row=0)

    def closed(self, read: Matrix, radius: float, now: int) -> "Closed":
        """`read` holds the points that gave readings."""
        if not self.points:
            return Closed(read[:0], read)
        failed, when = np.array([x for x, _ in self.points]), np.array([at for _, at in self.points])
        apart = cdist(failed, failed)
        # Where the plant keeps failing, what it answered there before no longer counts.
        persistent = failed[(apart <= 1e-3).sum(axis=1) >= LONGEST_RUN]
        if len(persistent) and len(read):
            read = read[cdist(read, persistent).min(axis=1) > radius / 2]
        clearance = cdist(failed, read).min(axis=1, initial=radius)
        strikes = (apart <= 2 * clearance[:, None]).sum(axis=1)
        active = (now - when < np.minimum(BACKOFF**strikes, LONGEST_CLOSED)) & (clearance > 1e-3)
        return Closed(failed[active], read)


class Closed(NamedTuple):
    failed: Matrix
    read: Matrix

    def margin(self, points: Matrix) -> Vector:
        """Below 0 where a point is closed. The border lies a third of the way from a reading to a failure."""
        to_reading = cdist(points, self.read).min(axis=1, initial=1.0)
        margin: Vector = cdist(points, self.failed).min(axis=1) - 2 * to_reading
        return margin
