"""What is learned from measuring a point again, as the dynamic simplex does in every iteration."""

import numpy as np

from rto_service.optimizers.interfaces import Vector

STARTLING = 10  # times the upper quartile of the changes
FEWEST_PAIRS = 8
WITNESSES = 2


def quantile(numbers: Vector, share: float) -> float:
    return float(np.sort(numbers)[int(share * len(numbers))])  # np.quantile is many times slower


class Repeats:
    """Pairs of successive readings at one point."""

    def __init__(self, x: Vector, costs: Vector) -> None:
        keys = x @ np.sqrt(np.arange(x.shape[1]) + 2.1)  # distinct points get distinct keys
        order = np.argsort(keys, kind="stable")
        same = keys[order[1:]] - keys[order[:-1]] < 1e-12
        one, other = order[:-1][same], order[1:][same]
        self._earlier, self._later = np.minimum(one, other), np.maximum(one, other)
        self._changes = np.abs(costs[one] - costs[other])
        self._count = len(x)

    def usual_change(self, latest: int) -> float:
        """From noise and drift together, among the latest readings; infinite if too few were repeated."""
        changes = self._changes[self._earlier >= self._count - latest]
        return quantile(changes, 0.5) if len(changes) >= 3 else np.inf

    def last_jump(self) -> int:
        """The index of the first reading after the last jump, or 0. Most pairs across a jump change a lot."""
        if len(self._changes) < FEWEST_PAIRS:
            return 0
        gaps = (self._later - self._earlier).astype(np.float64)
        rates = self._changes / np.maximum(gaps, quantile(gaps, 0.5))
        votes = np.where(rates > STARTLING * quantile(rates, 0.75), 1.0, -1.0)
        # Each pair votes on every reading after its first, up to and with its second.
        opened, closed = (
            np.bincount(end + 1, votes, self._count + 1) for end in (self._earlier, self._later)
        )
        lead = (opened - closed).cumsum()
        if lead.max() < WITNESSES:
            return 0
        last = np.flatnonzero(lead >= WITNESSES)[-1]
        first = np.flatnonzero(lead[:last] <= 0)[-1]
        return int(last - lead[first : last + 1][::-1].argmax())
