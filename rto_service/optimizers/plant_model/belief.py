"""What the readings say of the plant: a process for each measurement, and the user's formulas on them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.plant_model import screening
from rto_service.optimizers.plant_model.gaussian_process import GaussianProcess, Matrix, When
from rto_service.optimizers.plant_model.memory import Record, ranges
from rto_service.optimizers.plant_model.prediction import Indices, Prediction, Predictor
from rto_service.optimizers.plant_model.screening import Anomalies, Screened, Series
from rto_service.optimizers.plant_model.space import Space
from rto_service.optimizers.plant_model.user_model import UserModel, design, emulate
from rto_service.problem.definition import REPORTED, Observation, Problem

RESTART_EVERY = 10  # readings; the fit then also starts from the prior, in case it sits in a local optimum
INTERVALS = 20  # the usual interval between readings is the median of so many of the newest
MODEL_ODDS = 1.0  # log of the prior odds that the user's model is of any use for a measurement
SAMPLES = 32  # of the measurements, to carry their uncertainty through the formulas
FIRST = slice(1)


class WarmStart(NamedTuple):
    """What a fit hands to the next, by measurement."""

    thetas: Mapping[str, Vector] = {}
    anomalies: Mapping[str, Anomalies] = {}
    emulator_thetas: Mapping[str, Vector] = {}


def measurement(observation: Observation, name: str) -> float:
    """NaN if the observation lacks it."""
    value = observation.value if name == REPORTED else observation.measurements.get(name)
    return np.nan if value is None else value


class Fit:
    """The processes, fitted to the readings. It does not depend on the present conditions."""

    def __init__(
        self,
        problem: Problem,
        space: Space,
        records: Sequence[Record],
        model: UserModel | None,
        warm: WarmStart,
    ) -> None:
        self.problem, self.space, self.records, self.model = problem, space, records, model
        self.inputs = np.array([each.inputs for each in records])
        self.ranges = ranges(self.inputs, space.span)
        numbers = np.array([each.number for each in records], dtype=float)
        past = np.array([each.observation.past for each in records])
        times = np.array([each.observation.time for each in records])
        live_time = _in_intervals(times[~past])
        self._clock = (numbers[~past], live_time)
        time = np.concatenate([_in_intervals(times[past]) + live_time.min(initial=0.0) - 1, live_time])

        modelled = model.at(self.inputs) if model else {}
        restart = len(records) < RESTART_EVERY or records[-1].number % RESTART_EVERY == 0
        self.measurements: dict[str, Screened] = {}
        for name in problem.measured:
            y = np.array([measurement(each.observation, name) for each in records])
            series = Series(
                numbers,
                self.inputs / self.ranges,
                time,
                past,
                y,
                modelled.get(name),
                len(problem.disturbances),
            )
            anomalies, theta = warm.anomalies.get(name, Anomalies()), warm.thetas.get(name)
            found = screening.fit(series, anomalies, theta, restart=restart)
            if series.model is not None:
                plain = Screened(series._replace(model=None), found.anomalies, None)
                found = plain if plain.loss + MODEL_ODDS < found.loss else found
            self.measurements[name] = found
        self._newest_disturbances = self.inputs[-1, len(space.names) :]
        emulators = self._emulate(self._newest_disturbances, warm.emulator_thetas)
        self._emulators = {name: each.fitted() for name, each in emulators.items()}
        self.warm = WarmStart(
            {name: each.process.theta for name, each in self.measurements.items()},
            {name: each.anomalies for name, each in self.measurements.items()},
            {name: each.theta for name, each in self._emulators.items()},
        )

    def emulators(self, disturbances: Vector | None) -> dict[str, GaussianProcess]:
        """Of the user's model, good near these disturbances; with None, near the readings."""
        if disturbances is None or np.array_equal(disturbances, self._newest_disturbances):
            return self._emulators
        return self._emulate(disturbances, self.warm.emulator_thetas)

    def time_of(self, numbers: Vector) -> Vector:
        """The time of live readings, kept or not, by their serial numbers."""
        time: Vector = np.interp(numbers, *self._clock)
        return time

    def _emulate(self, disturbances: Vector, thetas: Mapping[str, Vector]) -> dict[str, GaussianProcess]:
        if self.model is None:
            return {}
        nearby = design(self.space, self.inputs[-1, : len(self.space.names)], disturbances)
        emulators = emulate(self.model, np.vstack([self.inputs, nearby]), self.ranges, thetas)
        return {n: each for n, each in emulators.items() if self.measurements[n].series.model is not None}


class Outcomes(NamedTuple):
    """Samples of the noise-free plant: the last two axes are the sample and the point."""

    cost: Matrix
    margins: Matrix  # first by edge; at or above 0 where it is kept
    outputs: dict[str, Matrix]  # by limit


class Belief:
    """The fit under some conditions, at the time of the next reading.

    With `numbers`, it is at the time of those readings, one for each point, and each condition is an array.
    """

    def __init__(self, fit: Fit, conditions: Mapping[str, Any], numbers: Vector | None = None) -> None:
        self.fit, self.problem, self.space, self.conditions = fit, fit.problem, fit.space, conditions
        self._disturbances = np.array([conditions[name] for name in self.problem.disturbances]).T
        self._normal = _normal_samples(len(fit.measurements))
        if numbers is None:
            numbers, time, emulators = np.full(1, np.inf), np.ones(1), fit.emulators(self._disturbances)
        else:
            time, emulators = fit.time_of(numbers), fit.emulators(None)
        screened = fit.measurements.values()
        processes = [each.process for each in screened]
        whens = [When(time, each.anomalies.jumps_before(numbers), 0 * time) for each in screened]
        self._predictor = Predictor(processes, whens) if processes else None
        self._noise_sd = np.array([each.noise_sd for each in processes])
        self._modelled = [i for i, name in enumerate(fit.measurements) if name in emulators]
        self._model_factors = np.array([[processes[i].model_factor] for i in self._modelled])
        timeless = [When(*np.zeros((3, 1)))] * len(emulators)
        self._emulator = Predictor(list(emulators.values()), timeless) if emulators else None

    def sample(self, points: Matrix, references: Indices = FIRST) -> Outcomes:
        """Each point is sampled jointly with its reference, another of the points: by default the first.

        What is uncertain at both alike then drops out of their difference.
        """
        mean, variance, covariance = self._predict(points, references)
        shared = covariance / np.sqrt(variance[:, references])
        own = np.sqrt(np.maximum(variance - shared**2, 0))
        return self._outcomes(points, mean[:, None] + self._normal @ np.stack([shared, own], axis=1))

    def sample_noise(self, x: Vector) -> Outcomes:
        """Samples of one reading at x, with the noise as its only uncertainty."""
        noise = self._noise_sd[:, None, None] * self._normal[..., :1]
        return self._outcomes(x[None], self._predict(x[None], FIRST).mean[:, None] + noise)

    def _predict(self, points: Matrix, references: Indices) -> Prediction:
        if self._predictor is None:  # the formulas need no measurement
            return Prediction(*np.empty((3, 0, len(points))))
        z = np.empty((len(points), len(self.fit.ranges)))
        z[:, : points.shape[1]] = points
        if self._disturbances.size:
            z[:, points.shape[1] :] = self._disturbances
        z /= self.fit.ranges
        if self._emulator is None:
            return self._predictor.predict(z, references)
        emulated, model = self._emulator.predict(z, references), np.zeros((len(self._normal), len(z)))
        model[self._modelled] = emulated.mean
        predicted = self._predictor.predict(z, references, model)
        # The emulator's own error, times β.
        predicted.variance[self._modelled] += self._model_factors**2 * emulated.variance
        predicted.covariance[self._modelled] += self._model_factors**2 * emulated.covariance
        return predicted

    def _outcomes(self, points: Matrix, samples: Matrix) -> Outcomes:
        problem, shape = self.problem, samples.shape[1:]
        measured = dict(zip(self.fit.measurements, samples, strict=True))
        inputs = {**self.conditions, **dict(zip(self.space.names, points.T, strict=True))}
        objective, outputs = problem.predict(inputs, measured)
        cost, margins = np.empty(shape), np.empty((len(problem.edges), *shape))
        cost[:] = problem.sign * objective
        for row, margin in zip(margins, problem.margins(outputs), strict=True):
            row[:] = margin
        return Outcomes(_worst_for_nan(cost, np.fmax), _worst_for_nan(margins, np.fmin), outputs)


def _worst_for_nan(samples: Matrix, worst: np.ufunc) -> Matrix:
    """A sample for which a formula has no value counts as that point's worst. If none has one, NaN stays."""
    missing = np.isnan(samples)
    return (
        np.where(missing, worst.reduce(samples, axis=-2, keepdims=True), samples)
        if missing.any()
        else samples
    )


def _in_intervals(times: Vector) -> Vector:
    """Times in any unit, as usual intervals before the newest. A clock that went back counts as no time."""
    gaps = np.maximum(np.diff(times), 0)
    usual = gaps[gaps > 0][-INTERVALS:]
    gaps = gaps / np.median(usual) if len(usual) else np.ones(len(gaps))
    return -np.append(gaps[::-1].cumsum()[::-1], 0.0)[: len(times)]


@functools.cache
def _normal_samples(measurements: int) -> Matrix:
    """Two fixed sets for each measurement. Antithetic and orthogonal, they are exact for a linear formula."""
    half = max(SAMPLES // 2, 2 * measurements)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((half, half)))[0][: 2 * measurements]
    samples: Matrix = np.sqrt(half) * np.hstack([basis, -basis])
    return samples.reshape(measurements, 2, 2 * half).transpose(0, 2, 1)
