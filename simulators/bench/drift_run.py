"""One run on a drift problem, and its two scores."""

from collections.abc import Mapping

from simulators.bench import drift_problems, ours, peers
from simulators.bench.run import Trace, run
from simulators.bench.scores import Outcome

EVALUATIONS = 1000
UNSCORED = 100
READ_EVERY = 7  # Fitting an estimate is dear. 7 divides no round, population or restart period.
TRACKING_ERROR, REGRET = "tracking error", "regret"


def trace(
    problem: str,
    name: str,
    seed: int,
    evaluations: int = EVALUATIONS,
    peer_settings: Mapping[str, float] | None = None,
    every: int = 1,
) -> Trace:
    scenario = drift_problems.build(problem, seed, evaluations)
    if name == peers.RANDOM or name in peers.PEERS:
        contender = peers.contender(name, peer_settings or {}, scenario.typical_error())
    else:
        contender = ours.contender(name)
    return run(scenario, contender, seed=seed, evaluations=evaluations, every=every)


def score(run: Trace) -> dict[str, Outcome]:
    skip = unscored(len(run.points))
    return {TRACKING_ERROR: Outcome.of(run.tracking_error(), skip), REGRET: Outcome.of(run.regret(), skip)}


def unscored(evaluations: int) -> int:
    return min(UNSCORED, evaluations // 10)
