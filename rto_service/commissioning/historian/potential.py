"""What there is to gain: the best point anywhere in the range that the readings cover."""

import numpy as np

from rto_service.optimizers.adapter import Optimum
from rto_service.optimizers.plant_model import search
from rto_service.optimizers.plant_model.decision import PESSIMISM, Decision
from rto_service.optimizers.plant_model.gaussian_process import Matrix
from rto_service.optimizers.plant_model.plan import Plan
from rto_service.optimizers.plant_model.space import Region


def best_covered(plan: Plan) -> Optimum | None:
    """Like the plan's estimate, but free of the trust region, which is there to keep moves short."""
    belief, snapshot, estimate = plan.belief, plan.snapshot, plan.optimum
    if estimate is None or snapshot.start is None:
        return estimate
    space, rng, first = snapshot.space, snapshot.generator(), snapshot.space.vector(estimate.x)
    known = snapshot.known_constraints(dict(belief.conditions))
    covered = space.on_grid(np.vstack([first, belief.fit.inputs[:, : len(first)]]), space.bounds)
    scale = np.nan_to_num(belief.sample(covered).margins.mean(axis=1).std(axis=1, keepdims=True)) + 1e-9

    def pessimistic(points: Matrix) -> search.Merit:
        cost, margins, _ = belief.sample(np.vstack([first, points]))
        change, margins = cost[:, 1:] - cost[:, :1], margins[..., 1:]
        safe = (margins.mean(axis=1) - PESSIMISM * margins.std(axis=1)) / scale
        return search.Merit(change.mean(axis=0) + PESSIMISM * change.std(axis=0), known.margins(points), safe)

    x = search.minimize(
        pessimistic, space, Region(covered.min(axis=0), covered.max(axis=0)), first[None], rng
    )
    cost, margins, _ = belief.sample(np.array([x, snapshot.start]))
    gain = (cost[:, 1] - cost[:, 0]) * (x != snapshot.start).any()
    if not np.isfinite(gain).all():
        return estimate
    return Optimum(
        space.point(x),
        value=float(belief.problem.sign * cost[:, 0].mean()),
        feasible=bool((margins[..., 0].mean(axis=1) >= 0).all()),
        value_sd=float(cost[:, 0].std()),
        x_sd=space.point(Decision(belief, snapshot.start, known, rng).estimate_sd(x)),
        gain=float(gain.mean()),
        gain_sd=float(gain.std()),
    )
