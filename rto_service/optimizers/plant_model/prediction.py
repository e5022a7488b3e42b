"""Predictions of several Gaussian processes at once. A search makes many small ones, so calls are dear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rto_service.optimizers.plant_model.gaussian_process import (
    MODEL_FACTOR_SD,
    GaussianProcess,
    Matrix,
    When,
    matern52,
)

Indices = NDArray[np.intp] | slice


class Prediction(NamedTuple):
    """Noise-free values, by process and point, and each point's covariance with its reference."""

    mean: Matrix
    variance: Matrix
    covariance: Matrix


class Predictor:
    """Each process has its own `When`, with one entry for all the points, or one for each."""

    def __init__(self, processes: Sequence[GaussianProcess], whens: Sequence[When]) -> None:
        readings = [each.readings for each in processes]
        terms = [each.terms(when) for each, when in zip(processes, whens, strict=True)]
        stacks = map(_stack, zip(*terms, strict=True))
        self._signal, self._shape, self._level, self._own_shape, self._own_level = stacks
        self._origin = readings[0].z[-1]
        self._lengths = _stack([each.lengths[None] for each in processes])
        u = _stack([each.z - self._origin for each in readings]) / self._lengths
        self._u, self._u_squared = u.transpose(0, 2, 1), (u * u).sum(axis=2)[:, None]
        self._roughness = np.array([[each.roughness] for each in processes])
        self._weights = _stack([each.weights[:, None] for each in processes])
        self._whitener = _stack([each.whitener.T for each in processes])
        self._model = _stack([each.model[None] for each in readings])
        self._centre, self._scale, self._model_centre, self._model_scale = np.transpose(
            [[(each.centre, each.scale, each.model_centre, each.model_scale) for each in readings]]
        )
        self._unit = (self._scale * [[each.widening] for each in processes]) ** 2

    def predict(self, z: Matrix, references: Indices, model: Matrix | None = None) -> Prediction:
        """`references` picks from the points one reference for all, or one for each. `model` is m there."""
        u = (z - self._origin) / self._lengths
        squares = (u * u).sum(axis=2)[..., None] + self._u_squared - 2 * (u @ self._u)
        k = _kernel(squares, self._signal[..., None], self._roughness[..., None], self._shape, self._level)
        apart = ((u - u[:, references]) ** 2).sum(axis=2)
        mean: Matrix | float = 0.0
        variance = self._signal + self._own_shape + self._own_level
        covariance = _kernel(apart, self._signal, self._roughness, self._own_shape, self._own_level)
        if model is not None:
            mean = (model - self._model_centre) / self._model_scale
            m = MODEL_FACTOR_SD * mean
            k += MODEL_FACTOR_SD * m[..., None] * self._model
            variance, covariance = variance + m * m, covariance + m * m[:, references]
        v = k @ self._whitener
        return Prediction(
            self._centre + self._scale * (mean + (k @ self._weights)[..., 0]),
            self._unit * np.maximum(variance - (v * v).sum(axis=2), 1e-15 * variance),
            self._unit * (covariance - (v * v[:, references]).sum(axis=2)),
        )


def _kernel(
    squared_distance: Matrix, signal: Matrix, roughness: Matrix, shape: Matrix, level: Matrix
) -> Matrix:
    r = np.sqrt(5 * np.abs(squared_distance))
    return signal * matern52(r) + shape * matern52(roughness * r) + level


def _stack(arrays: Sequence[Matrix]) -> Matrix:
    """Processes with outliers have fewer readings. Zeros stand for those, and have no effect."""
    stacked = np.zeros((len(arrays), *np.max([each.shape for each in arrays], axis=0)))
    for row, each in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, each.shape))] = each
    return stacked
