"""The reactor suite's cases, and what is measured in one run."""

from dataclasses import dataclass, replace

import numpy as np

from simulators.bench import ours
from simulators.bench.drift_run import REGRET, TRACKING_ERROR
from simulators.bench.run import Trace, run
from simulators.bench.scenario import Scenario, of_reactor
from simulators.bench.scores import Outcome
from simulators.problem import Point, margins
from simulators.processes import REACTORS, Conditions, Reactor

PLAIN, LIMITS, LIMITS_STEP = "williams-otto", "williams-otto-limits", "limits-feed-step"
STEP_SHARE = 0.05
STEP_AT = 300
FORGIVEN_MOVES = 10  # A feed step can itself put the plant past a limit.
CHECK_EVERY = 150


@dataclass(frozen=True)
class Case:
    reactor: Reactor
    feeds: tuple[float, ...]  # each holds for STEP_AT moves
    summary: str


CASES = {
    PLAIN: Case(REACTORS[PLAIN], (1.8275, 1.4), "from (4, 80); after 300 moves the feed falls to 1.4 kg/s"),
    LIMITS: Case(REACTORS[LIMITS], (1.8275,), "from (6.9, 83), with x_A ≤ 0.12 and x_G ≤ 0.08"),
    LIMITS_STEP: Case(
        REACTORS[LIMITS].with_bounds(F_B=(2, 7)),
        (1.4, 1.9),
        "the same with F_B from 2; after 300 moves the feed rises from 1.4 to 1.9 kg/s",
    ),
}


@dataclass(frozen=True)
class Standing:
    """How a run stands after some move. All in percent."""

    profit_lost: float  # at the estimate, of the best profit; negative only past a limit
    gap_recovered: float  # of the profit between the start and the optimum
    past_limit: float  # at the estimate
    moves_past: float  # the share of moves under this feed that went over 5% past a limit

    @property
    def near_optimum(self) -> bool:
        return abs(self.profit_lost) <= 1 and self.past_limit <= 1


@dataclass(frozen=True)
class Run:
    standings: dict[int, Standing]
    longest_move: float  # in units of max_step
    moves_outside: int
    outcomes: dict[str, Outcome]


def scenario(case: str) -> Scenario:
    reactor, feeds = CASES[case].reactor, CASES[case].feeds
    return replace(
        of_reactor(reactor, lambda k: Conditions(feeds[k // STEP_AT])),
        max_step=[STEP_SHARE * (high - low) for low, high in reactor.bounds],
    )


def trace(case: str, name: str, seed: int, every: int = 5) -> Trace:
    moves = STEP_AT * len(CASES[case].feeds)
    return run(scenario(case), ours.contender(name), seed=seed, evaluations=moves, every=every)


def one_run(case: str, name: str, seed: int) -> Run:
    return measure(trace(case, name, seed))


def measure(trace: Trace) -> Run:
    scenario, points = trace.scenario, np.array(trace.points)
    start = scenario.start or trace.points[0]
    low, high = np.transpose(scenario.bounds)
    far_past = [_past_limit(scenario, x, k) > 5 for k, x in enumerate(trace.points)]

    def standing(k: int) -> Standing:
        best = scenario.optimum(k).value
        lost = scenario.evaluate(trace.estimates[k], k).value - best
        first = 0 if k < STEP_AT else STEP_AT + FORGIVEN_MOVES
        return Standing(
            profit_lost=100 * lost / abs(best),
            gap_recovered=100 * (1 - lost / (scenario.evaluate(start, k).value - best)),
            past_limit=_past_limit(scenario, trace.estimates[k], k),
            moves_past=100 * float(np.mean(far_past[first : k + 1])),
        )

    return Run(
        standings={move: standing(move - 1) for move in range(CHECK_EVERY, len(points) + 1, CHECK_EVERY)},
        longest_move=float(np.max(np.abs(np.diff([start, *points], axis=0)) / scenario.max_step)),
        moves_outside=int(np.any((points < low) | (points > high), axis=1).sum()),
        outcomes={TRACKING_ERROR: Outcome.of(trace.tracking_error()), REGRET: Outcome.of(trace.regret())},
    )


def _past_limit(scenario: Scenario, x: Point, k: int) -> float:
    return max(scenario.percent_past(margins(scenario.limits, scenario.evaluate(x, k))), default=0.0)
