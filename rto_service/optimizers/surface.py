"""A polynomial in place and time, fitted around a centre to the cost and to each margin.

How far to look, how far back, and how many terms to use are unknown. So a grid of weighted least-squares fits
is made at once, and they are blended by how well each predicts the judges, the nearest recent readings, when
that reading is left out. In the shapes below, o is outputs, w weightings, m nested models and p terms.
"""

import numpy as np

from rto_service.optimizers.history import Recent
from rto_service.optimizers.interfaces import Vector
from rto_service.optimizers.terms import terms_for

JUDGES = 8  # times (variables + 2)
SHORTEST_SPAN = 3  # likewise
SHARPNESS = 12  # a fit with a 6% larger error has half the say
MOST_LEVERAGE = 0.8  # past it, a fit only echoes the judges
MOST_FOR_FINE_GRID = 6  # variables; with more, each fit is dear
RIDGE = 1e-8
SAME_PLACE = 1e-12  # a squared distance


class Surface:
    """`window` latest readings speak for the present; those before `since` predate a jump."""

    def __init__(self, recent: Recent, centre: Vector, window: int, since: int) -> None:
        steps = recent.x - centre
        count, n = steps.shape
        far = np.einsum("ij,ij->i", steps, steps)  # all distances are squared
        near, usual = _spacing(far[-window:], n)
        relevance = np.exp(-2.2 * recent.age / window) / (1 + far / (near**0.75 * usual**0.25)) ** 2 + 1e-100
        relevance[:since] *= 1e-3
        judges = np.argsort(relevance)[-JUDGES * (n + 2) :]
        say = relevance[judges] / relevance[judges].sum()
        judged_radius = np.sqrt(say @ far[judges] + near)

        self._basis = terms_for(n)
        sizes = np.array(self._basis.sizes(0.8 * count))
        self._nested = (np.arange(sizes[-1]) < sizes[:, None]).astype(np.float64)  # m p
        weights = _weightings(far, recent.age, near, n, since)
        terms = self._basis.at(steps, recent.age, sizes[-1])
        self._root, projections = _least_squares(terms, weights, recent.outputs)
        self._fits = projections[:, :, None, :] * self._nested  # o w m p

        predicted, leverage = self._each_fit(terms[:, judges])
        leverage *= weights[:, None, judges]
        missed = np.abs(recent.outputs[judges].T[:, None, None, :] - predicted) + 1e-9
        self._errors = missed / np.maximum(1 - leverage, 1e-9) @ say  # o w m
        # Judges that sit on a few points cannot tell a fit that is loose between those points.
        ring = judged_radius * np.concatenate([np.eye(n), -np.eye(n)])
        looseness = self._each_fit(self._now(ring))[1].sum(axis=2) / len(ring)
        scores = self._errors * np.sqrt(1 + looseness) * np.where(leverage @ say > MOST_LEVERAGE, 1e6, 1)
        self._blend = (scores.min(axis=(1, 2), keepdims=True) / scores) ** SHARPNESS
        self._blend /= self._blend.sum(axis=(1, 2), keepdims=True)

        self._coefficients = (self._blend[:, :, None, :] @ self._fits @ self._root).sum(axis=(1, 2))
        self.value: Vector = self._coefficients[:, 0]
        self.slope, self.curvature = self._basis.derivatives(self._coefficients)
        self.error: Vector = (self._blend * self._errors).sum(axis=(1, 2))
        radii = np.sqrt(weights @ far / weights.sum(axis=1) + SAME_PLACE)
        self.radius = float(min(np.exp(self._blend[0].sum(axis=1) @ np.log(radii)), 2 * judged_radius))

    def predict(self, steps: Vector) -> tuple[Vector, Vector]:
        """By step and output: the value now, and its doubt, from each fit's error and their disagreement."""
        terms = self._now(steps)
        each, looseness = self._each_fit(terms)
        mean = self._coefficients @ terms
        doubts = np.hypot(each - mean[:, None, None], self._errors[..., None] * np.sqrt(looseness))
        return mean.T, np.einsum("owm,owms->so", self._blend, doubts)

    def _now(self, steps: Vector) -> Vector:
        return self._basis.at(steps, 0.0, self._nested.shape[1])

    def _each_fit(self, terms: Vector) -> tuple[Vector, Vector]:
        """Each fit's predictions, and their variance for a unit of noise."""
        whitened = self._root @ terms
        return self._fits @ whitened, self._nested @ (whitened * whitened)


def _spacing(far: Vector, n: int) -> tuple[float, float]:
    """The squared radius that holds enough readings for a slope, and the one that holds half of them."""
    apart = np.sort(far[far > SAME_PLACE])
    if not len(apart):
        return 1e-8, 1e-8
    near = max(float(apart[min(2 * (n + 1), len(apart) - 1)]), 1e-8)
    return near, max(float(apart[len(apart) // 2]), near)


def _weightings(far: Vector, age: Vector, near: float, n: int, since: int) -> Vector:
    """A row of weights for each pair of a width and a span, both spaced from the least useful to all."""
    width_count, span_count = (3, 4) if n <= MOST_FOR_FINE_GRID else (2, 3)
    widths = near * (8 * max(far.max(), near) / near) ** (np.arange(width_count) / (width_count - 1))
    shortest = SHORTEST_SPAN * (n + 2)
    spans = shortest * max(2 * len(age) / shortest, 1) ** (np.arange(span_count) / (span_count - 1))
    by_place = np.exp(-np.minimum(far / widths[:, None], 60))
    by_time = np.exp(-np.minimum((age / spans[:, None]) ** 2, 60))
    if since:  # the longest span is left whole, in case the jump was a false alarm
        by_time[:-1, :since], by_time[-2, since:] = np.exp(-60), 1
    weights: Vector = (by_place[:, None] * by_time).reshape(-1, len(age))
    return weights


def _least_squares(terms: Vector, weights: Vector, outputs: Vector) -> tuple[Vector, Vector]:
    """By weighting: the inverse Cholesky root R of the normal equations, and the outputs' projections z.

    R is triangular, so the fit that stops at any term is Rᵀz with the rest of z left out.
    """
    weighted = weights[:, None, :] * terms
    gram = (weighted.reshape(-1, terms.shape[1]) @ terms.T).reshape(len(weights), len(terms), len(terms))
    scale = 1 / np.sqrt(gram.diagonal(axis1=1, axis2=2) + 1e-150)
    balanced = gram * scale[:, :, None] * scale[:, None, :] + RIDGE * np.eye(len(terms))
    root = np.linalg.inv(np.linalg.cholesky(balanced)) * scale[:, None, :]
    return root, (root @ (weighted @ outputs)).transpose(2, 0, 1)
