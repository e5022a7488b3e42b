"""Finding readings that are freaks of the instrument."""

import numpy as np
from numpy.typing import NDArray

from rto_service.optimizers.history import Recent
from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.terms import terms_for

NEIGHBOURS = 10
FAR = 3  # times the usual residual, and times the range of the neighbours' residuals
TIME_WEIGHT = 3  # the whole memory, as a distance in units of the readings' spread
TINY = 1e-100


def spikes(recent: Recent) -> NDArray[np.bool_]:
    """True for a reading that is far from one broad fit while its neighbours in place and time are not."""
    x, age, _ = recent
    count = len(x)
    found = np.zeros(count, dtype=np.bool_)
    if count <= NEIGHBOURS + 1:
        return found
    x = x - x.sum(axis=0) / count
    residuals = _residuals(x, age / count, recent.outputs)
    sizes = _sizes(residuals)
    suspects = np.argsort(sizes)[-count // 10 :]
    suspects = suspects[sizes[suspects] > FAR]
    if not len(suspects):
        return found

    places = np.column_stack([x / (np.sqrt((x * x).sum() / count) + TINY), age * (TIME_WEIGHT / count)])
    apart = (places * places).sum(axis=1) - 2 * places[suspects] @ places.T
    apart[np.arange(len(suspects)), suspects] = np.inf
    around = np.sort(residuals[np.argpartition(apart, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]], axis=1)
    low, high = around[:, 1], around[:, -2]  # not the very ends, which may be spikes too
    own = residuals[suspects]
    found[suspects] = (np.maximum(low - own, own - high) > FAR * (high - low)).any(axis=1)
    # Three surprises in five readings are a change of the plant.
    return found & (np.convolve(found, np.ones(5), "same") < 3)


def _residuals(x: Vector, times: Vector, outputs: Vector) -> Vector:
    """Each reading's miss when left out of a fit that is repeated with ever less weight on what it misses."""
    basis = terms_for(x.shape[1])
    size = basis.sizes(len(x) / 4)[-1]
    terms = basis.at(x, times, size)
    outputs = outputs - np.sort(outputs, axis=0)[len(x) // 2]
    residuals: Vector = outputs
    for tolerance in (20, 5):
        weighted = terms / (1 + (_sizes(residuals) / tolerance) ** 2) ** 2
        gram = weighted @ terms.T
        gram.flat[:: size + 1] = gram.diagonal() * (1 + 1e-8) + TINY
        influence = np.linalg.inv(gram) @ weighted
        leverage = np.einsum("pr,pr->r", terms, influence)
        residuals = (outputs - terms.T @ (influence @ outputs)) / np.maximum(1 - leverage, 1e-3)[:, None]
    return residuals


def _sizes(residuals: Vector) -> Vector:
    """Each reading's largest residual, in units of the upper quartile."""
    sizes = np.abs(residuals)
    usual = np.sort(sizes, axis=0)[len(sizes) * 3 // 4] + 1e-30 * sizes.max(axis=0) + 1e-300
    largest: Vector = (sizes / usual).max(axis=1)
    return largest
