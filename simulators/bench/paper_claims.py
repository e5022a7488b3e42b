"""What the paper reports, its Table 2 and its four orderings, beside what we measure."""

from collections.abc import Sequence

import numpy as np

from simulators.bench import statistics
from simulators.bench.ours import FIND, TRACK
from simulators.bench.report import Cell, Table
from simulators.bench.scores import Scores

# Mean and standard deviation of the error.
TABLE_2 = {
    "OPL-fast": {TRACK: (0.56, 0.33), FIND: (0.86, 0.65)},
    "OPL-slow": {TRACK: (0.48, 0.32), FIND: (0.79, 0.59)},
    "APL-fast": {TRACK: (18.0, 9.1), FIND: (19.9, 17.1)},
    "APL-slow": {TRACK: (17.3, 7.2), FIND: (19.7, 15.6)},
    "OVP-fast": {TRACK: (8.1, 6.2), FIND: (5.0, 4.7)},
    "OVP-slow": {TRACK: (7.7, 5.1), FIND: (4.3, 3.9)},
    "AVP-fast": {TRACK: (17.1, 11.1), FIND: (9.5, 8.2)},
    "AVP-slow": {TRACK: (15.6, 9.8), FIND: (8.9, 7.7)},
    "ADL-slow": {TRACK: (10.1, 17.3), FIND: (7.9, 12.1)},
    "OPVP-slow": {TRACK: (11.2, 8.6), FIND: (10.9, 9.1)},
}

Entry = tuple[str, str]  # a problem and an algorithm
_POSITION, _VALUE, _SPEEDS = ("OPL", "APL"), ("OVP", "AVP"), ("slow", "fast")

# Each claim as pairs of Table 2's entries, the one that should have the lower error first.
ORDERINGS: dict[str, list[tuple[Entry, Entry]]] = {
    "slow is easier than fast": [
        ((f"{f}-slow", name), (f"{f}-fast", name)) for f in _POSITION + _VALUE for name in (TRACK, FIND)
    ],
    "track beats find when fast": [((f"{f}-fast", TRACK), (f"{f}-fast", FIND)) for f in _POSITION + _VALUE],
    "track beats find on position": [
        ((f"{f}-{speed}", TRACK), (f"{f}-{speed}", FIND)) for f in _POSITION for speed in _SPEEDS
    ],
    "find beats track on value": [
        ((f"{f}-{speed}", FIND), (f"{f}-{speed}", TRACK)) for f in _VALUE for speed in _SPEEDS
    ],
}
VERDICTS = {"better": "holds", "worse": "reversed", "not shown": "not shown"}


def table_2(position: Scores, value: Scores) -> Table:
    rows: list[list[Cell]] = []
    for problem, printed in TABLE_2.items():
        for name, figures in printed.items():
            if contender := _contender(position, (problem, name)):
                row: list[Cell] = [problem, contender, *figures]
                for runs in (position.samples(problem)[contender], value.samples(problem)[contender]):
                    row += [statistics.mean(runs), float(np.std(runs, ddof=1)) if len(runs) > 1 else None]
                rows.append(row)
    columns = [
        "problem",
        "algorithm",
        "paper",
        "paper SD",
        "in position",
        "position SD",
        "in value",
        "value SD",
    ]
    note = (
        "The paper does not say which distance it means, and neither fits all its rows: it gives 17.1 for "
        "AVP, whose values span about 10 and whose box lies within 12 of the optimum."
    )
    return Table("table-2", "Table 2: the mean shortest distance, the paper's and ours", columns, rows, note)


def orderings(all_scores: Sequence[Scores]) -> Table:
    rows: list[list[Cell]] = []
    for claim, pairs in ORDERINGS.items():
        in_paper = sum(TABLE_2[a][first][0] < TABLE_2[b][second][0] for (a, first), (b, second) in pairs)
        for scores in all_scores:
            if all(_contender(scores, entry) for pair in pairs for entry in pair):
                agreeing, p, verdict = _test(scores, pairs)
                counts = [f"{count} of {len(pairs)}" for count in (in_paper, agreeing)]
                rows.append([claim, scores.name.split()[-1], *counts, p, verdict])
    columns = ["ordering", "distance in", "pairs in paper", "pairs here", "p", "verdict"]
    note = (
        "Pairs: how many pairs of Table 2's entries are in that order. The verdict is from Wilcoxon's "
        f"signed-rank test over seeds, at p < {statistics.SIGNIFICANCE}, with every pair weighing the same."
    )
    return Table("orderings", "The paper's four orderings", columns, rows, note)


def _contender(scores: Scores, entry: Entry) -> str:
    """The first that ran the entry's algorithm on its problem, with whatever settings; empty if none did."""
    problem, algorithm = entry
    return next((name for name in scores.outcomes.get(problem, {}) if name.split(":")[0] == algorithm), "")


def _test(scores: Scores, pairs: Sequence[tuple[Entry, Entry]]) -> tuple[int, float, str]:
    errors = np.array(
        [[scores.samples(entry[0])[_contender(scores, entry)] for entry in pair] for pair in pairs]
    )
    agreeing = int(np.sum(errors[:, 0].mean(axis=1) < errors[:, 1].mean(axis=1)))
    sizes = np.maximum(errors.mean(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    p, difference = statistics.rank_test(*(errors / sizes).mean(axis=0).tolist())
    return agreeing, p, VERDICTS[difference]
