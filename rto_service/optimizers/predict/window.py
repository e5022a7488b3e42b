"""The recent readings near one optimum, and their model. It tells a jump from noise and from an outlier."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Reading, Vector
from rto_service.optimizers.predict.frame import Frame, Gauge
from rto_service.optimizers.predict.kernel import JUMP, LEVEL, SLOPE
from rto_service.optimizers.predict.model import Lessons, Model
from rto_service.optimizers.predict.variances import Variances

SURPRISE = 4.0  # standard deviations from its forecast at which a reading is suspect
OUTLYING = 3.5  # the same in hindsight, from what all the other readings say
UNEASY, STRAINED = 2.0, 10.0  # runs of excess squared misses: the first stops errands, the second refits
LULL = 0.2  # a mean squared miss so low that the older readings must tell of a rougher time or place
FARTHEST = 30.0  # probe radii
LONGEST_ABSENCE = 10.0  # ticks; what happened over a longer one shows as a jump
LARGEST = 1e100  # leaves room for arithmetic


class Verdict(Enum):
    EXPECTED = auto()
    SPARED = auto()  # expected, and not kept
    SUSPECT = auto()
    CLEARED = auto()  # expected, so the suspects before it were outliers
    JUMP = auto()


@dataclass(slots=True, eq=False)
class Sample:
    reading: Reading
    row: Vector  # x, age, jumps
    offset: Vector  # from the optimum of its time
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
        self.last_jump: Vector = np.zeros(0)  # of each output, in spreads
        self._size = size
        self._age = 0.0  # ticks, with long absences cut short
        self._jumps = 0
        self._unrest = 1.0  # the recent mean of the squared miss, in forecast variances
        self._strain = 0.0
        self._expired = False

    @property
    def stale(self) -> bool:
        if self.fit is None or self.fit.model.full:
            return True
        return not self.suspects and (self._expired or self._strain > STRAINED or self._unrest < LULL)

    @property
    def uneasy(self) -> bool:
        return bool(self.suspects) or self._strain > UNEASY

    def expire(self) -> None:
        self._expired = True

    def now(self, x: Vector) -> Vector:
        return np.concatenate([x, (self._age, self._jumps)])

    def unread(self, tick: float) -> float:
        """Ticks since the last reading that was kept."""
        return tick - self.tick + self._age - float(self.samples[-1].row[-2]) if self.samples else math.inf

    def trusted(self) -> Reading:
        """The last reading that is not under suspicion."""
        return self.samples[max(len(self.samples) - len(self.suspects) - 1, 0)].reading

    def since_jump(self) -> list[Reading]:
        return [each.reading for each in self.samples if each.row[-1] == self._jumps]

    def wait(self, tick: float) -> None:
        self._age += min(tick - self.tick, LONGEST_ABSENCE)
        self.tick = tick

    def add(self, reading: Reading, tick: float, centre: Vector, *, spare: bool = False) -> Verdict:
        """With `spare`, a reading that is as forecast is not kept."""
        absent = tick - self.tick > LONGEST_ABSENCE
        self.wait(tick)
        outputs = np.array(
            [min(max(y, -LARGEST), LARGEST) for y in (reading.cost, *reading.margins.tolist())]
        )
        sample = Sample(reading, self.now(reading.x), reading.x - centre, outputs, np.zeros(len(outputs)))
        verdict = Verdict.EXPECTED if self.fit is None else self._judge(sample, self.fit, absent, spare)
        if verdict is not Verdict.SPARED:
            self.samples.append(sample)
        return verdict

    def expect_jump(self, slopes: Vector) -> None:
        """Makes room in the next fit for the last jump, and for one of this size in the slopes."""
        if self.fit is not None:
            jump = self.fit.model.lessons.variances.table[:, :, JUMP]
            jump[:, LEVEL] = np.maximum(jump[:, LEVEL], self.last_jump**2)
            jump[:, SLOPE] = np.maximum(jump[:, SLOPE], slopes**2 / self._size)

    def refit(self, centre: Vector, radius: float, shape: Vector, rounds: int) -> None:
        """A new frame around `centre`, and steps towards the variances that the readings suggest."""
        frame = Frame(self.now(centre), radius, shape)
        points = self._trim(frame)
        outputs = np.array([each.outputs for each in self.samples])
        gauge = Gauge(outputs[-2 * min(self._size + 4, int((points[:, -1] == 0).sum())) :], outputs)
        last, self.fit, self._strain, self._expired = self.fit, None, 0.0, False
        if len(points) < 3 or gauge.flat:
            self.suspects.clear()
            return
        if last is None:
            variances = Variances.first_guess(outputs.shape[1])
        else:
            variances = last.model.lessons.variances.rescaled(
                radius / last.frame.radius, gauge.gain(last.gauge)
            )
        outputs = gauge.scaled(outputs - gauge.middle).T
        doubts = gauge.scaled(np.array([each.doubt for each in self.samples])).T ** 2
        probes = frame.squares(np.array([each.offset for each in self.samples]))
        for _ in range(rounds):
            model = Model(points, probes, outputs, doubts, variances, room=len(points) // 6 + 2)
            variances, doubts = model.lessons.variances, _doubts(model.lessons, doubts)
        for each, doubt in zip(self.samples, np.sqrt(doubts.T) * gauge.spread, strict=True):
            each.doubt = doubt
        self.fit = Fit(frame, gauge, model)

    def _judge(self, sample: Sample, fit: Fit, absent: bool, spare: bool) -> Verdict:
        point = fit.frame.point(sample.row)
        forecast = fit.model.forecast(point, float(fit.frame.squares(sample.offset)))
        miss = fit.gauge.scaled(sample.outputs - fit.gauge.middle) - forecast.mean
        scores = miss * miss / forecast.variance
        worst, usual = float(scores.max()), SURPRISE**2 * max(self._unrest, 1.0)
        bar = usual / 2 if self.suspects else usual
        if worst <= bar or len(self.samples) < self._size + 3:
            if spare and not self.suspects:
                return Verdict.SPARED
            verdict = Verdict.CLEARED if self.suspects else Verdict.EXPECTED
            self.suspects.clear()
            doubt = sample.doubt
        else:
            self.suspects.append((sample, miss))
            if absent or _agree([each[scores.argmax()] for _, each in self.suspects]):
                return self._jump()
            verdict, doubt = Verdict.SUSPECT, np.where(scores > bar, np.abs(miss), 0.0)
            sample.doubt = doubt * fit.gauge.spread
        self._unrest += (min(worst, usual / 2) - self._unrest) / 8
        self._strain = max(0.0, self._strain + min(worst, SURPRISE**2 / 2) - 2)
        fit.model.add(point, miss, doubt * doubt, forecast)
        return verdict

    def _jump(self) -> Verdict:
        self._jumps += 1
        for sample, _ in self.suspects:
            sample.row[-1], sample.doubt = self._jumps, np.zeros(len(sample.doubt))
        misses = np.sort(np.abs([miss for _, miss in self.suspects]), axis=0)
        self.last_jump, self._unrest = misses[len(misses) // 2], min(self._unrest, SURPRISE)
        self.suspects.clear()
        self.expire()
        return Verdict.JUMP

    def _trim(self, frame: Frame) -> Vector:
        length = min(110 + 10 * self._size, 500)
        if self._unrest < LULL:
            length, self._unrest = max(len(self.samples) // 2, 3 * self._size + 8), 0.5
        samples = self.samples[-length:]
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
