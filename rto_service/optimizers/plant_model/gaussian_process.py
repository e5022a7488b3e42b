"""The Gaussian process of one measurement, over the variables, the disturbances and time.

    k = s² [1 + M(r) + Σ (shape_c² M(κ r) + level_c²) C_c] + noise² I

M is the Matérn 5/2 kernel, and r the distance, with a length scale for each input. The sum is over the ways
in which a plant can change between readings: drift, jumps, and the gap between past rows and live readings.
Each C_c says which readings share that change. A user's model m adds the mean β m(z), with β about 1.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from rto_service.optimizers.interfaces import Vector

Matrix = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Log-normal priors: the median, and the standard deviation of the logarithm. Amplitudes are shares of s.
PRIORS = {
    "signal": (1.0, 1.0),  # s, as a multiple of a first guess from the readings
    "noise": (0.025, 1.5),
    "past noise": (1.0, 1.0),  # as a multiple of the noise
    "drift time": (100.0, 1.0),  # readings
    "roughness": (5.0, 0.7),  # κ. When an optimum moves, the slope there changes more than the level does.
    "drift shape": (0.012, 0.6),
    "drift level": (0.005, 0.8),
    "jump shape": (0.08, 0.6),
    "jump level": (0.03, 0.8),
    "past shape": (0.03, 0.6),
    "past level": (0.015, 0.8),
}
SIGNAL, NOISE, PAST_NOISE, DRIFT_TIME, ROUGHNESS = range(5)
SHAPES, LEVELS, LENGTHS = slice(5, 11, 2), slice(6, 11, 2), slice(11, None)
PAST_CHANGE = slice(9, 11)
VARIABLE_LENGTH, DISTURBANCE_LENGTH = (1.0, 0.6), (1.0, 1.1)  # in ranges; a disturbance's is only a guess
# Further standard deviations, each shared by several logarithms:
SMOOTHNESS_SD = 0.7  # the guess is of a slope, so longer lengths go with a larger s, and smaller shares of it
CHANGE_SD = 1.4  # a change's shape and level: readings at rest cannot tell them apart
PRIOR_WIDTHS = 5.0  # no hyperparameter goes further from its median than so many standard deviations
MODEL_FACTOR_SD = 0.7  # of β
MODEL_EXCESS = 10.0  # a model that varies more than so many times s is scaled down
JITTER = 1e-11  # of the diagonal, to keep the covariance positive definite in floating point
MAX_ITERATIONS = 20
CONVERGED = 0.05  # the least gain in log posterior that is worth another iteration


class When(NamedTuple):
    """For each reading or prediction."""

    time: Vector  # in usual intervals between readings; 0 is the newest
    jumps: Vector  # how many the plant had made before
    past: Vector  # 1 for a past row, 0 for a live reading

    def take(self, rows: Mask) -> "When":
        return When(*(each[rows] for each in self))


class Readings:
    """What a process is fitted to, and the prior of its hyperparameters.

    `z` holds the variables and the disturbances, each divided by its range. `model` is m at each reading.
    """

    def __init__(
        self, z: Matrix, when: When, y: Vector, model: Vector | None = None, disturbances: int = 0
    ) -> None:
        self.z, self.when, self.count = z, when, len(y)
        self.scale = _guess_signal(z, y)
        self.model_centre = 0.0 if model is None else float(model.mean())
        self.model_scale, self.model = self.scale, np.zeros(len(y))
        if model is not None:
            # A model in the wrong unit would swamp the rest of the covariance.
            self.model_scale = max(self.scale, float(model.std()) / MODEL_EXCESS)
            self.model = (model - self.model_centre) / self.model_scale
        self.centre = float(y.mean())
        self.y = (y - self.centre) / self.scale - self.model

        mean, self.prior_precision, self.prior_reach = _prior(
            z.shape[1] - disturbances, disturbances, bool(when.past.any())
        )
        self.prior_mean = mean.copy()
        self.prior_mean[SIGNAL] += math.log(self.scale)


class GaussianProcess:
    """The posterior for given hyperparameters. `theta` holds their logarithms, in the order of PRIORS."""

    def __init__(self, readings: Readings, theta: Vector | None = None) -> None:
        centre, reach = readings.prior_mean, readings.prior_reach
        self.readings = readings
        self.theta = centre if theta is None else theta.clip(centre - reach, centre + reach)
        self._values = values = np.exp(self.theta)
        self._signal = float(values[SIGNAL] / readings.scale) ** 2
        self.lengths, self.roughness = values[LENGTHS], float(values[ROUGHNESS])

        self._u = readings.z / self.lengths
        self._r = math.sqrt(5) * cdist(self._u, self._u)
        self._rough = matern52(self.roughness * self._r)
        self._shared = self._sharing(readings.when)
        self._shape, level = self._amplitudes(self._shared)
        self._noise = (values[NOISE] * values[PAST_NOISE] ** readings.when.past) ** 2
        self._k = self._signal * (
            matern52(self._r) + self._rough * self._shape + level + np.diag(self._noise)
        )
        k = self._k + MODEL_FACTOR_SD**2 * np.outer(readings.model, readings.model)
        k.flat[:: len(k) + 1] *= 1 + JITTER
        self._cholesky, failed = lapack.dpotrf(k, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        self.weights: Vector = lapack.dpotrs(self._cholesky, readings.y, lower=True)[0]  # K⁻¹ y

        deviation = self.theta - centre
        self.loss = float(  # the negative log posterior of theta, with y in the user's units
            (readings.y @ self.weights + deviation @ readings.prior_precision @ deviation) / 2
            + np.log(self._cholesky.diagonal()).sum()
            + readings.count * math.log(readings.scale * math.sqrt(2 * math.pi))
        )

    @property
    def noise_sd(self) -> float:
        return float(self._values[SIGNAL] * self._values[NOISE])

    @property
    def past_noise_sd(self) -> float:
        return self.noise_sd * float(self._values[PAST_NOISE])

    @cached_property
    def whitener(self) -> Matrix:
        """L⁻¹, where K = L Lᵀ."""
        inverse: Matrix = lapack.dtrtri(self._cholesky, lower=True)[0]
        return inverse

    @cached_property
    def precision(self) -> Matrix:
        """K⁻¹"""
        return self.whitener.T @ self.whitener

    @property
    def model_factor(self) -> float:
        """The posterior mean of β."""
        readings = self.readings
        factor = 1 + MODEL_FACTOR_SD**2 * float(readings.model @ self.weights)
        return factor * readings.scale / readings.model_scale

    def fitted(self) -> "GaussianProcess":
        """With the most probable hyperparameters near these, by average-information Newton steps."""
        best = self
        for _ in range(MAX_ITERATIONS):
            gradient, information = best._derivatives()
            # Levenberg's damping, sized to keep each logarithm's step near 1 or below.
            step = -np.linalg.solve(information + np.diag(np.abs(gradient)), gradient)
            if -gradient @ step < CONVERGED:
                break
            trials = (GaussianProcess(self.readings, best.theta + share * step) for share in (1, 0.3))
            if (better := next((each for each in trials if each.loss < best.loss), None)) is None:
                break
            best, gained = better, best.loss - better.loss
            if gained < CONVERGED:
                break
        return best

    @property
    def widening(self) -> float:
        """A factor on predicted standard deviations, as in Student's t: s from few readings is uncertain."""
        return math.sqrt(1 + 3 / self.readings.count)

    @property
    def safety_factor(self) -> float:
        """A further one, where an error is dear. It is above 1 while s is small beside the readings, and they
        are few: the first moves may by chance have run along a contour.
        """
        count, small = self.readings.count, abs(self.readings.centre) / float(self._values[SIGNAL])
        return min(max(small / self.widening, 1.0), 1 + 16 / count**2) if count > 1 else 1.0

    def terms(self, when: When) -> tuple[Vector, Matrix, Matrix, Vector, Vector]:
        """s², and the rest of k = s² M(r) + shape M(κ r) + level: against the readings, then for one time."""
        shape, level = self._amplitudes(self._sharing(when))
        own = np.array([np.ones(len(when.time)), when.jumps, (1 - when.past) * self.readings.when.past.any()])
        own_shape, own_level = (self._values[part] ** 2 @ own for part in (SHAPES, LEVELS))
        s2 = np.array([self._signal])
        return s2, s2 * shape, s2 * level, s2 * own_shape, s2 * (1 + own_level)

    def _sharing(self, when: When) -> dict[int, Matrix]:
        """Each C_c that is not zero, between `when` and the readings."""
        known = self.readings.when
        shared = {0: _matern32(self._lag(when))}
        if known.jumps.any():
            shared[1] = np.minimum.outer(when.jumps, known.jumps)  # a random walk
        if known.past.any():
            shared[2] = np.outer(1 - when.past, 1 - known.past)
        return shared

    def _lag(self, when: When) -> Matrix:
        lag: Matrix = np.abs(np.subtract.outer(when.time, self.readings.when.time))
        return np.minimum(
            math.sqrt(3) / float(self._values[DRIFT_TIME]) * lag, 50.0
        )  # denormal numbers are slow

    def _amplitudes(self, shared: dict[int, Matrix]) -> tuple[Matrix, Matrix]:
        """The factor of M(κ r) in the kernel, and the term without M."""
        shapes, levels = self._values[SHAPES] ** 2, self._values[LEVELS] ** 2
        shape, level = shapes[0] * shared[0], 1 + levels[0] * shared[0]
        for c in shared.keys() - {0}:
            shape += shapes[c] * shared[c]
            level += levels[c] * shared[c]
        return shape, level

    def _derivatives(self) -> tuple[Vector, Matrix]:
        """The loss's gradient, ½ tr((K⁻¹ - ααᵀ) K_i), and its curvature, ½ (K_i α)ᵀ K⁻¹ (K_j α)."""
        alpha, u = self.weights, self._u - self._u.mean(axis=0)
        w = self.precision - np.outer(alpha, alpha)
        gradient, k_alpha = np.zeros(len(self.theta)), np.zeros((len(alpha), len(self.theta)))
        for i, factor, k_i in self._amplitude_derivatives():
            gradient[i], k_alpha[:, i] = factor * np.vdot(w, k_i) / 2, factor * (k_i @ alpha)
        noise = 2 * self._signal * self._noise
        for i, diagonal in ((NOISE, noise), (PAST_NOISE, noise * self.readings.when.past)):
            gradient[i], k_alpha[:, i] = w.diagonal() @ diagonal / 2, diagonal * alpha
        # For a length scale, K_i = P ∘ (u_i - u_i')². With the square expanded, all take one product.
        rough = self.roughness**2 * self._shape * _matern32(self.roughness * self._r)
        p = self._signal * 5 / 3 * (_matern32(self._r) + rough)
        k_i = -self._signal / 3 * rough * self._r**2
        gradient[ROUGHNESS], k_alpha[:, ROUGHNESS] = np.vdot(w, k_i) / 2, k_i @ alpha
        wp, a = w * p, alpha[:, None]
        gradient[LENGTHS] = wp.sum(axis=1) @ u**2 - (u * (wp @ u)).sum(axis=0)
        k_alpha[:, LENGTHS] = u**2 * (p @ a) - 2 * u * (p @ (u * a)) + p @ (u**2 * a)

        prior, whitened = self.readings.prior_precision, self.whitener @ k_alpha
        return gradient + prior @ (self.theta - self.readings.prior_mean), whitened.T @ whitened / 2 + prior

    def _amplitude_derivatives(self) -> Iterator[tuple[int, float, Matrix]]:
        """The index i, and K_i = dK/dθ_i as a factor and a matrix."""
        shapes, levels = (self._signal * self._values[part] ** 2 for part in (SHAPES, LEVELS))
        lag = self._lag(self.readings.when)
        yield SIGNAL, 2.0, self._k
        yield DRIFT_TIME, 1.0, (shapes[0] * self._rough + levels[0]) * self._shared[0] * lag**2 / (1 + lag)
        for c, shared in self._shared.items():
            yield SHAPES.start + 2 * c, 2 * shapes[c], self._rough * shared
            yield LEVELS.start + 2 * c, 2 * levels[c], shared


@cache
def _prior(variables: int, disturbances: int, has_past: bool) -> tuple[Vector, Matrix, Vector]:
    """Of theta: its mean, its precision, and how far from the mean it may go."""
    lengths = [VARIABLE_LENGTH] * variables + [DISTURBANCE_LENGTH] * disturbances
    medians, widths = np.transpose([*PRIORS.values(), *lengths])
    shared = np.zeros((4, len(widths)))
    for c in range(3):
        shared[c, [SHAPES.start + 2 * c, LEVELS.start + 2 * c]] = CHANGE_SD
    shared[3, SIGNAL] = shared[3, LENGTHS] = SMOOTHNESS_SD
    shared[3, NOISE] = shared[3, LEVELS] = -SMOOTHNESS_SD
    factors = np.vstack([np.diag(widths), shared])
    if has_past:
        # Until live readings come, only the prior says how far to trust past rows. Smooth ones make s large,
        # so their change is a share of the guess instead.
        factors[:, PAST_CHANGE] -= factors[:, [SIGNAL]]
        factors[-1, PAST_CHANGE] = -SMOOTHNESS_SD
    covariance = factors.T @ factors
    return np.log(medians), np.linalg.inv(covariance), PRIOR_WIDTHS * np.sqrt(covariance.diagonal())


def matern52(r: Matrix) -> Matrix:
    """`r` is √5 times the distance in length scales."""
    return (1 + r * (1 + r / 3)) * np.exp(-r)


def _matern32(r: Matrix) -> Matrix:
    """`r` is √3 times the distance. It is also -3/r times the derivative of `matern52`."""
    return (1 + r) * np.exp(-r)


def _guess_signal(z: Matrix, y: Vector) -> float:
    """How much y changes over a whole range: from its slope so far, or, while it has none, from its size."""
    size = float(np.abs(y).max())
    if np.ptp(y) <= 1e-13 * size:
        return max(0.3 * size, 1e-100) if size else 1.0
    spread = math.sqrt(z.var(axis=0).sum())
    return max(float(y.std()) / min(max(spread, 0.02), 1.0), 1e-100)
