"""Limits on outputs: as margins for the optimizer, and as trips."""

from collections.abc import Iterable, Mapping

from rto_service.control.events import Point
from rto_service.problem.variables import Limit


class Margins:
    """One margin for each side of each limit. A hard limit counts where no softer one stands before it."""

    def __init__(self, limits: Mapping[str, Limit]) -> None:
        # margin = (edge - output) / scale, and a negative scale makes the edge a floor.
        self._sides: list[tuple[str, float, float]] = []
        for name, limit in limits.items():
            for pick, sign, edges in (
                (max, -1, (limit.min, limit.trip_min)),
                (min, 1, (limit.max, limit.trip_max)),
            ):
                edge = pick((edge for edge in edges if edge is not None), default=None)
                if edge is not None:
                    self._sides.append((name, edge, sign * max(abs(edge) or 1.0, 1e-20)))
        self.names = {name for name, _, _ in self._sides}

    def of(self, outputs: Point) -> list[float]:
        return [(edge - outputs[name]) / scale for name, edge, scale in self._sides]

    def outputs(self, margins: Iterable[float]) -> Point:
        return {
            name: edge - margin * scale
            for (name, edge, scale), margin in zip(self._sides, margins, strict=True)
        }


def breach(limits: Mapping[str, Limit], outputs: Point) -> str | None:
    """Which hard limit these outputs are past, if any."""
    for name, limit in limits.items():
        if (output := outputs.get(name)) is None:
            continue
        if limit.trip_max is not None and output > limit.trip_max:
            return f"{name} = {output:g} went above its hard limit, trip_max = {limit.trip_max:g}"
        if limit.trip_min is not None and output < limit.trip_min:
            return f"{name} = {output:g} went below its hard limit, trip_min = {limit.trip_min:g}"
    return None
