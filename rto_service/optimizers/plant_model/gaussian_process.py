"""The Gaussian process of one measurement, over the variables, the disturbances and time.

    k = s² [1 + M(z, z') + Σ (shape_c² M(z, z') + level_c²) C_c] + noise² I

M is a Matérn 5/2 kernel with a length scale for each input. The sum is over the ways in which a plant can
differ from one reading to another: drift, jumps, and the gap between past rows and live readings. Each
C_c says which readings share that difference. A user's model m adds the mean β m(z), with β about 1.
"""

import math
from collections.abc import Iterator
from functools import cached_property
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
    "drift shape": (0.02, 1.5),
    "drift level": (0.01, 1.5),
    "jump shape": (0.2, 1.0),
    "jump level": (0.1, 1.5),
    "past shape": (0.1, 1.5),
    "past level": (0.03, 1.5),
}
SIGNAL, NOISE, PAST_NOISE, DRIFT_TIME = range(4)
SHAPES, LEVELS, LENGTHS = slice(4, 10, 2), slice(5, 10, 2), slice(10, None)
LENGTH = 1.0  # the median length scale, in ranges
LENGTH_SD, SMOOTHNESS_SD = 0.6, 0.7  # of each logarithm by itself, and of all together
PRIOR_WIDTHS = 5.0  # no hyperparameter goes further from its median than so many standard deviations
MODEL_FACTOR_SD = 0.7  # of β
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

    def __init__(self, z: Matrix, when: When, y: Vector, model: Vector | None = None) -> None:
        self.z, self.when, self.count = z, when, len(y)
        self.scale = _guess_signal(z, y)
        self.model_centre = 0.0 if model is None else float(model.mean())
        self.model = np.zeros(len(y)) if model is None else (model - self.model_centre) / self.scale
        self.centre = float(y.mean())
        self.y = (y - self.centre) / self.scale - self.model

        medians, widths = np.transpose([*PRIORS.values(), *[(LENGTH, LENGTH_SD)] * z.shape[1]])
        # The guess is of a slope, s / length. So longer lengths go with a larger s, and smaller shares of it.
        smoothness = np.full(len(widths), SMOOTHNESS_SD)
        smoothness[NOISE] = smoothness[LEVELS] = -SMOOTHNESS_SD
        smoothness[PAST_NOISE] = smoothness[DRIFT_TIME] = smoothness[SHAPES] = 0
        covariance = np.diag(widths**2) + np.outer(smoothness, smoothness)
        self.prior_mean: Vector = np.log(medians)
        self.prior_mean[SIGNAL] += math.log(self.scale)
        self.prior_precision = np.linalg.inv(covariance)
        self.prior_reach = PRIOR_WIDTHS * np.sqrt(covariance.diagonal())


class GaussianProcess:
    """The posterior for given hyperparameters. `theta` holds their logarithms, in the order of PRIORS."""

    def __init__(self, readings: Readings, theta: Vector | None = None) -> None:
        centre, reach = readings.prior_mean, readings.prior_reach
        self.readings = readings
        self.theta = centre if theta is None else theta.clip(centre - reach, centre + reach)
        self._values = values = np.exp(self.theta)
        self._signal = float(values[SIGNAL] / readings.scale) ** 2
        self.lengths = values[LENGTHS]

        self._u = readings.z / self.lengths
        self._r = math.sqrt(5) * cdist(self._u, self._u)
        self._matern = matern52(self._r)
        self._shared = self._sharing(readings.when)
        self._shape, level = self._amplitudes(self._shared)
        self._noise = (values[NOISE] * values[PAST_NOISE] ** readings.when.past) ** 2
        self._k = self._signal * (self._matern * self._shape + level + np.diag(self._noise))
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
        return 1 + MODEL_FACTOR_SD**2 * float(self.readings.model @ self.weights)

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

    def terms(self, when: When) -> tuple[Matrix, Matrix, Vector, Vector]:
        """In k = M × shape + level: both for live points against the readings, and against each other."""
        shape, level = self._amplitudes(self._sharing(when))
        own = np.array([np.ones(len(when.time)), when.jumps, (1 - when.past) * self.readings.when.past.any()])
        own_shape, own_level = (1 + self._values[part] ** 2 @ own for part in (SHAPES, LEVELS))
        return self._signal * shape, self._signal * level, self._signal * own_shape, self._signal * own_level

    def _sharing(self, when: When) -> dict[int, Matrix]:
        """Each C_c that is not zero, between `when` and the readings."""
        known = self.readings.when
        lag = self._lag(when)
        shared = {0: (1 + lag) * np.exp(-lag)}  # Matérn 3/2 in time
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
        """The factor of M in the kernel, and the term without M."""
        shapes, levels = self._values[SHAPES] ** 2, self._values[LEVELS] ** 2
        shape, level = 1 + shapes[0] * shared[0], 1 + levels[0] * shared[0]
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
        p = self._signal * 5 / 3 * self._shape * (1 + self._r) * np.exp(-self._r)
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
        yield DRIFT_TIME, 1.0, (shapes[0] * self._matern + levels[0]) * self._shared[0] * lag**2 / (1 + lag)
        for c, shared in self._shared.items():
            yield SHAPES.start + 2 * c, 2 * shapes[c], self._matern * shared
            yield LEVELS.start + 2 * c, 2 * levels[c], shared


def matern52(r: Matrix) -> Matrix:
    """`r` is √5 times the distance in length scales."""
    return (1 + r * (1 + r / 3)) * np.exp(-r)


def _guess_signal(z: Matrix, y: Vector) -> float:
    """How much y changes over a whole range: from its slope so far, or, while it has none, from its size."""
    size = float(np.abs(y).max())
    if np.ptp(y) <= 1e-13 * size:
        return max(0.3 * size, 1e-100) if size else 1.0
    spread = math.sqrt(z.var(axis=0).sum())
    return max(float(y.std()) / min(max(spread, 0.02), 1.0), 1e-100)
