"""What one look at the model yields: the optimum for the present, and how to probe near it within limits."""

import math

import numpy as np

from rto_service.optimizers.interfaces import Estimate, Vector
from rto_service.optimizers.predict.frame import in_box, lengths
from rto_service.optimizers.predict.step import TRUST, Walls, best_step, nearest_inside
from rto_service.optimizers.predict.window import Fit

ESTIMATE_CAUTION = 1.0  # standard deviations by which the estimate keeps each limit,
PROBE_CAUTION = 2.0  # and by which a probe does
ADRIFT = 0.3  # a variance of the optimum's place, in radii
TILT = 0.3  # the share of a margin's slope that a jump is expected to change


class Plan:
    """Steps from `start`, the last optimum's row, within trust of `anchor`, where the readings are."""

    def __init__(self, fit: Fit, start: Vector, anchor: Vector, radius: float, prices: Vector | None) -> None:
        frame, gauge, model = self._fit = fit
        self.centre = start[:-2]
        zoom, unit = radius / frame.radius, float(gauge.spread[0])
        local = self._local = model.expand(frame.point(start))
        # Prices are the walls' forces in the plant's own units, which outlast a frame.
        exchange = np.concatenate([gauge.spread[1:], np.ones(2 * len(anchor))]) / unit
        forces = 0 * exchange if prices is None else np.minimum(prices, 1e9 / exchange) * exchange
        walls = self._walls(ESTIMATE_CAUTION * np.sqrt(local.value_variance[1:]), zoom)
        step = self.step = best_step(local, walls, forces, zoom, 1 / frame.radius)
        self.prices: Vector = np.minimum(step.forces, 1e9) / exchange

        ahead = (self.centre - anchor) @ frame.inward + step.move
        self.travel = math.sqrt(ahead @ ahead) / zoom  # the optimum's lead on the readings, in radii
        self.variance = float(abs(step.covariance.trace())) / zoom**2  # of its place, in radii
        self.stride = math.sqrt(step.move @ step.move) / zoom
        centre = in_box(anchor + frame.axes @ ahead / max(1.0, self.travel / TRUST))
        self._local, self.centre = local.moved((centre - self.centre) @ frame.inward), centre

        value, *margins = (self._local.value * gauge.spread + gauge.middle).tolist()
        value_sd = unit * math.sqrt(local.value_variance[0])
        x_sd = np.sqrt(np.abs(((frame.axes @ step.covariance) * frame.axes).sum(axis=1)))
        self.shortfall: float = -sum(min(margin, 0.0) for margin in margins)
        self.estimate = Estimate(centre, value, not self.shortfall, value_sd, x_sd)
        self._bend = float(step.stiffness.trace()) / len(centre)
        self.hope = unit * self._bend * zoom**2 + 2 * value_sd  # what a closer look might still gain

    @property
    def needs_watching(self) -> bool:
        """Whether a long outing is unwise: the optimum is on a limit, or its place is in doubt."""
        return self.variance > ADRIFT or bool(self.step.forces[: len(self._local.value) - 1].any())

    def inside_limits(self, offset: Vector, radius: float) -> Vector:
        """The nearest offset, in the frame's radii, at which the model is sure that the limits are kept."""
        local, zoom = self._local, radius / self._fit.frame.radius
        if len(local.value) == 1 or self.step.restoring:
            return offset
        unsure = np.sqrt(local.value_variance[1:] + np.abs(local.slope_covariance[1:] @ offset @ offset))
        bulge = np.minimum(local.curvature[1:] @ offset @ offset / 2, 0.0)
        walls = self._walls(PROBE_CAUTION * unsure - bulge, zoom)
        walls.least[: len(bulge)] = np.minimum(walls.least[: len(bulge)], zoom * lengths(local.slope[1:]))
        offset, _ = nearest_inside(walls, offset, np.eye(len(offset)), np.zeros(len(walls.least), bool))
        return offset / max(1.0, math.sqrt(offset @ offset) / (TRUST * zoom))

    def vouches_for(self, row: Vector) -> bool:
        """Whether the model is sure that a point, however far, keeps the limits."""
        frame, gauge, model = self._fit
        mean, variance, _ = model.forecast(frame.point(row), float(frame.squares(row[:-2] - self.centre)))
        return bool(((mean - PROBE_CAUTION * np.sqrt(variance)) * gauge.spread + gauge.middle)[1:].min() >= 0)

    def explain(self, jump: Vector) -> tuple[float, Vector]:
        """How far the optimum must have shifted for the outputs to jump so, and how their slopes would jump.

        A shift of D on a curvature h lifts the cost by h D²/2 and its slope by h D.
        """
        slopes = lengths(self._local.slope)
        shift = max([math.sqrt(2 * jump[0] / self._bend), *(jump[1:] / (slopes[1:] + 0.1))])
        slopes *= TILT
        slopes[0] = math.sqrt(2 * min(self._bend, 2.0) * jump[0])
        return shift * self._fit.frame.radius, slopes

    def _walls(self, backoff: Vector, zoom: float) -> Walls:
        """The bounds, and the limits made linear. No backoff is asked for that a radius could not gain."""
        frame, gauge, _ = self._fit
        slopes = self._local.slope[1:]
        reach = zoom * lengths(slopes)
        margins = self._local.value[1:] + gauge.middle[1:] / gauge.spread[1:]
        least = np.minimum(backoff + 0.01 * reach, TRUST * reach) - margins
        return Walls(
            np.concatenate([slopes, frame.axes, -frame.axes]),
            np.concatenate([least, -self.centre, self.centre - 1]),
        )
