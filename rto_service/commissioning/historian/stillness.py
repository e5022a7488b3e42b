"""Statistics of one signal at irregular times: its noise, its range over a window, and its means."""

import math

import numpy as np

from rto_service.commissioning.historian.cells import Floats, Indices
from rto_service.commissioning.historian.series import TimeSeries
from rto_service.commissioning.historian.times import DAY

MEDIAN_TO_SD = 1.4826
TRIMMED = 0.2  # of a stretch's samples at each end, so that spikes do not count
LONGEST_READING = DAY
LONG_GAP = 5  # usual intervals
FEWEST_REGULAR = 20  # samples, to tell that they come at regular times


def lifetimes(times: Floats, end: float, shortest_gap: float) -> Floats:
    """How long each sample holds: until the next, unless a regularly sampled tag has fallen silent."""
    waits, usual = np.diff(times, append=end), usual_interval(times)
    regular = waits[:-1][waits[:-1] < 2 * usual]
    if len(regular) < FEWEST_REGULAR or regular.sum() < (times[-1] - times[0]) / 2:
        return np.full(len(times), np.inf)
    return np.where(waits > max(LONG_GAP * usual, shortest_gap), 0.99 * usual, np.inf)


def usual_interval(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else math.inf


def median_size(values: Floats) -> float:
    return float(np.median(np.abs(values))) if len(values) else 0.0


def widest(samples: float) -> float:
    """A range, in standard deviations, that so many normal samples seldom exceed."""
    return 2 * math.sqrt(2 * math.log(samples + 1)) + 2.5


def noise_sd(series: TimeSeries, often: float) -> float:
    """The standard deviation of a signal that changes `often` for much of its time; otherwise 0.

    First differences overstate it on a ramp, and second differences where there are many steps.
    """
    good = np.isfinite(series.values)
    times, values = series.times[good], series.values[good]
    is_new = np.diff(values, prepend=np.nan) != 0
    waits, changes = np.diff(times[is_new]), np.diff(values[is_new])
    quick, covered = waits <= often, np.minimum(np.diff(times), 100 * often).sum()
    if quick.sum() < 5 or waits[quick].sum() < covered / 4:
        return 0.0
    first, second = median_size(changes[quick]), median_size(np.diff(changes[quick]))
    return MEDIAN_TO_SD * min(first / math.sqrt(2), second / math.sqrt(6))


def filled(values: Floats) -> Floats:
    """A gap has the value before it, or at the start the one after it."""
    known = np.isfinite(values)
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), known.argmax()))]


def moving_range(values: Floats, since: Indices) -> Floats:
    """For each i, the range of values[since[i] : i + 1], from two overlapping windows of 2^k samples."""
    index = np.arange(len(values))
    level = np.log2(index - since + 1).astype(np.int8)
    low, high, found = values, values, np.zeros(len(values))
    for k in range(1, level.max() + 1):
        half = 2 ** (k - 1)
        low, high = np.minimum(low[:-half], low[half:]), np.maximum(high[:-half], high[half:])
        at = np.flatnonzero(level == k)
        left, right = since[at], at - 2 * half + 1
        found[at] = np.maximum(high[left], high[right]) - np.minimum(low[left], low[right])
    return found


def split_at_drift(
    times: Floats, stretch: Indices, levels: list[Floats], tolerances: list[float], piece: float
) -> Indices:
    """Where each reading begins: with a new stretch, or with a piece that has drifted from its first."""
    is_new = np.diff(stretch, prepend=-1) != 0
    elapsed = times - np.maximum.accumulate(np.where(is_new, times, -np.inf))
    pieces = np.flatnonzero(is_new | (np.diff(elapsed // piece, prepend=-1) != 0))
    sizes = np.diff(pieces, append=len(times))
    means = np.column_stack([times[pieces], *(np.add.reduceat(each, pieces) / sizes for each in levels)])
    allowed, is_last = (
        np.array([max(LONGEST_READING, piece), *tolerances]),
        np.append(is_new[pieces][1:], True),
    )
    first = [0]
    for index in range(1, len(pieces)):
        is_remnant = is_last[index] and 2 * sizes[index] < sizes[index - 1]
        if is_last[index - 1] or (not is_remnant and (abs(means[index] - means[first[-1]]) > allowed).any()):
            first.append(index)
    return pieces[first]


def trimmed_means(values: Floats, group: Indices, groups: int) -> Floats:
    """Of groups that follow each other; NaN for one without a value. Group -1 is left out."""
    used = (group >= 0) & np.isfinite(values)
    values, group = values[used], group[used]
    sizes = np.bincount(group, minlength=groups)
    begins, cut = np.cumsum(sizes) - sizes, (TRIMMED * sizes + 0.4).astype(np.intp)
    for begin, size in zip(begins[cut > 0].tolist(), sizes[cut > 0].tolist(), strict=True):
        values[begin : begin + size].sort()
    rank = np.arange(len(values)) - begins[group]
    inner = (rank >= cut[group]) & (rank < (sizes - cut)[group])
    middle = np.append(values, np.nan)[np.where(sizes > 0, begins + sizes // 2, -1)]  # keeps a constant exact
    sums = np.bincount(group[inner], (values - middle[group])[inner], groups)
    means: Floats = middle + sums / np.maximum(sizes - 2 * cut, 1)
    return means
