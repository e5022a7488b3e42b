"""The recent readings near one optimum, and their model. It tells a jump from noise and from an outlier."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rto_service.optimizers.parts import Reading, Vector
from rto_service.optimizers.predict.frame import Frame, Gauge
from rto_service.optimizers.predict.kernel import JUMP, LEVEL, SLOPE
from rto_service.optimizers.predict.model import Lessons, Model
from rto_service.optimizers.predict.variances import Variances

SURPRISE = 4.0  # standard deviations from its forecast at which a reading is suspect
OUTLYING = 3.5  # the same in hindsight, from what all the other readings say
STRAIN = 10.0  # the run of excess squared misses that calls for a new fit
FARTHEST = 30.0  # probe radii
LONGEST_ABSENCE = 10.0  # ticks; what happened over a longer one shows as a jump
LENGTH = 90
EVERY = 6


@dataclass(slots=True, eq=False)
class Sample:
    reading: Reading
    row: Vector  # x, tick, jumps
    outputs: Vector  # the cost, then the margins
    doubt: Vector  # a standard deviation added to an outlier's, in the outputs' own units


class Fit(NamedTuple):
    frame: Frame
    gauge: Gauge
    model: Model


class Window:
    def __init__(self, size: int) -> None:
        self.samples: list[Sample] = []
        self.suspects: list[tuple[Sample, Vector]] = []  # the latest run of surprises, with their misses
        self.fit: Fit | None = None
        self.tick = 0.0
        self.jumps = 0
        self._size = size
        self._age = 0.0
        self._unrest = 1.0  # the recent mean of the squared miss, in forecast variances
        self._strain = 0.0

    @property
    def stale(self) -> bool:
        return self.fit is None or self.fit.model.full or self._strain > STRAIN

    def expire(self) -> None:
        self._strain = math.inf

    def now(self, x: Vector) -> Vector:
        return np.concatenate([x, (self._age, self.jumps)])

    def since_jump(self) -> list[Sample]:
        return [each for each in self.samples if each.row[-1] == self.jumps]

    def keep(self, reading: Reading, tick: float) -> Sample:
        self._age += min(tick - self.tick, LONGEST_ABSENCE)
        self.tick = tick
        outputs = np.concatenate([(reading.cost,), reading.margins])
        self.samples.append(Sample(reading, self.now(reading.x), outputs, np.zeros(len(outputs))))
        return self.samples[-1]

    def judge(self, sample: Sample, fit: Fit) -> Vector | None:
        """Gives the model a reading. If it confirms a jump, returns each output's jump, in spreads."""
        point = fit.frame.point(sample.row)
        forecast = fit.model.forecast(point)
        miss = fit.gauge.scaled(sample.outputs - fit.gauge.middle) - forecast.mean
        scores = miss * miss / forecast.variance
        worst, bar = float(scores.max()), SURPRISE**2 * max(self._unrest, 1.0)
        self._unrest += (min(worst, bar / 2) - self._unrest) / 8
        self._strain = max(0.0, self._strain + min(worst, 8.0) - 2)
        if self.suspects:
            bar /= 2
        if worst <= bar or len(self.samples) <= self._size + 3:
            self.suspects.clear()
            fit.model.add(point, miss, sample.doubt, forecast)
            return None
        self.suspects.append((sample, miss))
        if _agree([each[scores.argmax()] for _, each in self.suspects]):
            return self._jump()
        doubt = np.where(scores > bar, np.abs(miss), 0.0)
        sample.doubt = doubt * fit.gauge.spread
        fit.model.add(point, miss, doubt * doubt, forecast)
        return None

    def expect_jump(self, level: Vector, slope: Vector) -> None:
        """Makes room for a jump of this size in the next fit."""
        if self.fit is not None:
            jump = self.fit.model.lessons.variances.table[:, :, JUMP]
            jump[:, LEVEL] = np.maximum(jump[:, LEVEL], level**2)
            jump[:, SLOPE] = np.maximum(jump[:, SLOPE], slope**2 / self._size)

    def refit(self, centre: Vector, radius: float, shape: Vector, rounds: int) -> None:
        """A new frame around `centre`, and steps towards the variances that the readings suggest."""
        frame = Frame(self.now(centre), radius, shape)
        points = self._trim(frame)
        outputs = np.array([each.outputs for each in self.samples])
        gauge = Gauge(outputs[-2 * min(self._size + 4, int((points[:, -1] == 0).sum())) :], outputs)
        last, self.fit, self._strain = self.fit, None, 0.0
        if len(points) < 3 or gauge.flat:
            return
        if last is None:
            variances = Variances.first_guess(outputs.shape[1])
        else:
            zoom, gain = radius / last.frame.radius, gauge.spread / last.gauge.spread
            variances = last.model.lessons.variances.rescaled(zoom, gain)
        outputs = gauge.scaled(outputs - gauge.middle).T
        doubts = gauge.scaled(np.array([each.doubt for each in self.samples])).T ** 2
        for _ in range(rounds):
            model = Model(points, outputs, doubts, variances, room=len(points) // EVERY + 1)
            variances, doubts = model.lessons.variances, _doubts(model.lessons, doubts)
        for each, doubt in zip(self.samples, np.sqrt(doubts.T) * gauge.spread, strict=True):
            each.doubt = doubt
        self.fit = Fit(frame, gauge, model)

    def _jump(self) -> Vector:
        self.jumps += 1
        for sample, _ in self.suspects:
            sample.row[-1], sample.doubt = self.jumps, np.zeros(len(sample.doubt))
        sizes: Vector = np.sort(np.abs([miss for _, miss in self.suspects]), axis=0)[1]
        self.suspects.clear()
        self.expire()
        return sizes

    def _trim(self, frame: Frame) -> Vector:
        samples = self.samples[-min(LENGTH + 10 * self._size, 500) :]
        points = frame.point(np.array([each.row for each in samples]))
        near = np.square(points[:, :-2]).sum(axis=1) < FARTHEST**2
        near[-3:] = True
        self.samples = [each for each, keep in zip(samples, near.tolist(), strict=True) if keep]
        return np.compress(near, points, axis=0)


def _agree(misses: list[float]) -> bool:
    """Two misses that are alike, or any three in a row, are no accident."""
    if len(misses) == 2:
        first, second = misses
        return abs(first - second) < 0.7 * max(abs(first), abs(second))
    return len(misses) > 2


def _doubts(lessons: Lessons, doubts: Vector) -> Vector:
    """The variance to add to each outlier. When most recent readings miss, the model is at fault instead."""
    squares = lessons.misses**2
    scores = squares / np.maximum(lessons.miss_variances - doubts, 1e-6 * lessons.miss_variances)
    recent = np.sort(scores[:, -12:], axis=1)
    usual = np.maximum(recent[:, 2 * recent.shape[1] // 3, None], 1.0)
    return np.where(scores > OUTLYING**2 * usual, squares, 0.0)
