"""The terms of the fitted polynomial in a step d and a time t, the most needed first."""

from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np

from rto_service.optimizers.interfaces import Vector

# Past these counts of variables, a group of terms would need more readings than are kept.
MOST_FOR_CROSS_TERMS = 12
MOST_FOR_ACCELERATION = 5
MOST_FOR_CUBES = 3


class Terms:
    """Each term is a product of three factors out of d₁ ... dₙ, t and 1."""

    def __init__(self, n: int) -> None:
        axes, t, one = range(n), n, n + 1
        pairs = list(combinations(axes, 2)) if n <= MOST_FOR_CROSS_TERMS else []
        groups = [
            [(one, one, one)],
            [*((i, one, one) for i in axes), (t, one, one)],
            [(i, i, one) for i in axes],
            [(i, j, one) for i, j in pairs],
            [(t, t, one)],
            [(i, t, one) for i in axes],  # the optimum's speed
        ]
        if n <= MOST_FOR_ACCELERATION:
            groups.append([(t, t, t), *((i, t, t) for i in axes)])
        if n <= MOST_FOR_CUBES:
            groups.append([(i, j, k) for i, j, k in combinations_with_replacement(axes, 3)])
        self._n = n
        self._factors = np.array([term for group in groups for term in group]).T
        self._second_order = np.arange(n + 2, 2 * n + 2 + len(pairs))
        self._sizes = sorted(set(np.cumsum([len(group) for group in groups]).tolist()))

    def sizes(self, most: float) -> list[int]:
        """How many terms each of the nested models has, up to `most`. The constant is always one of them."""
        return [size for size in self._sizes if size <= max(most, 1)]

    def at(self, steps: Vector, times: Vector | float, size: int) -> Vector:
        """The first `size` terms by row, with a column for each step."""
        factors = np.ones((self._n + 2, len(steps)))
        factors[: self._n], factors[self._n] = steps.T, times
        first, second, third = self._factors[:, :size]
        terms: Vector = factors[first] * factors[second] * factors[third]
        return terms

    def derivatives(self, coefficients: Vector) -> tuple[Vector, Vector]:
        """Slope and curvature at d = 0 and t = 0, for each row of coefficients."""
        outputs, size = coefficients.shape
        slope = coefficients[:, 1 : self._n + 1] if size > 1 else np.zeros((outputs, self._n))
        fitted = self._second_order[self._second_order < size]
        half = np.zeros((outputs, self._n, self._n))
        half[:, self._factors[0, fitted], self._factors[1, fitted]] = coefficients[:, fitted]
        return slope, half + half.transpose(0, 2, 1)


terms_for = cache(Terms)
