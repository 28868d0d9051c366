"""Finds the tasks that wait for another task without declaring it, such as a polling loop.

A follower ends a steady time after the task that it waits for, however long it had been running:

    export   ######          #########        ####
    follower  ......#           ......#             #
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from airflow_edgesched.history.runs.recorded import RecordedRun, ran
from airflow_edgesched.history.waits.links import Links, Target
from airflow_edgesched.history.waits.outside_waits import family
from airflow_edgesched.scheduling.compiled import Floats, Ints

_NEAREST_ENDS = 12
_STEADIER = {3: 0.02, 4: 0.06, 5: 0.12, 6: 0.18, 7: 0.24}
"""With this many runs, the lag must vary by less than this share of what the duration does."""
_STEADIER_WITH_MANY = 0.3
_FEW_PAIRS, _BY_CHANCE = 20, 0.05
"""If more pairs than the first were tried among alike tasks, chance must be expected to give fewer
than the second that are as steady."""
_LONGEST_POLL = 65.0
_START_UP_NOISE = 3.0
"""Tasks that start together on a busy host all take up to this many seconds longer."""
_WITHOUT_ONE_RUN = 1 / 3
"""If no more of a task's spread is left without its longest run, that run is all the evidence."""


def find_followers(
    links: Links, runs: Mapping[str, Sequence[RecordedRun]], outside: Collection[tuple[str, str]]
) -> dict[tuple[RecordedRun, str], list[Target]]:
    """It finds what each follower waited for in each run, beyond the declared `links`."""
    numbers: dict[tuple[str, str], int] = {}
    owners, rows = [], []
    for run in (run for dag_runs in runs.values() for run in dag_runs):
        for task_id, instances in run.tasks.items():
            ti = instances[-1][-1]
            if ran(ti) and ti.state == "success":
                owners.append(run)
                number = numbers.setdefault((run.dag_id, task_id), len(numbers))
                declared = (run, task_id) in links.awaited or (run.dag_id, task_id) in outside
                rows.append((number, ti.start, run.end_of(task_id), run.due, declared))
    if not rows:
        return {}
    task, start, end, due, declared_too = np.array(rows, float).T
    names, order = list(numbers), np.lexsort((end, task))
    instances_of = np.split(order, np.searchsorted(task[order], np.arange(1, len(names))))
    best: dict[int, tuple[float, int, Ints]] = {}
    candidates, pairs_tried = _candidates(task.astype(np.int64), start, end, declared_too > 0)
    families, tried = [(dag_id, family(name)) for dag_id, name in names], Counter[tuple[str, str]]()
    for alike, count in zip(families, pairs_tried.tolist()):
        tried[alike] += count
    for follower, awaited in candidates:
        own_rows, theirs = instances_of[follower], instances_of[awaited]
        # Each is set against the other task's instance that ended nearest to it.
        middles = (end[theirs][1:] + end[theirs][:-1]) / 2
        met = theirs[np.searchsorted(middles, end[own_rows])]
        spread = _spread(start[own_rows], end[own_rows], end[met])
        if spread < np.inf and _stalled_together(
            start[own_rows], end[own_rows], start[met], end[met]
        ):
            continue
        pairs = tried[families[follower]]
        many = spread < np.inf and pairs > _FEW_PAIRS
        if many and pairs * _chance(start[own_rows], end[own_rows], end[met]) > _BY_CHANCE:
            continue
        if spread < best.get(follower, (np.inf,))[0] and (due[met] <= end[own_rows]).all():
            best[follower] = spread, awaited, met
    return {
        (owners[row], names[follower][1]): [Target(owners[other], names[awaited][1])]
        for follower, (_, awaited, met) in best.items()
        for row, other in zip(instances_of[follower], met)
    }


def _candidates(
    task: Ints, start: Floats, end: Floats, declared: np.ndarray
) -> tuple[list[list[int]], Ints]:
    """It finds the pairs in which the second often ended shortly before the first, which was
    running. It also counts, for each task, the pairs that it tried."""
    order, size = np.argsort(end, kind="stable"), task.max() + 1
    keys, lags = [], []
    for back in range(1, min(_NEAREST_ENDS + 1, len(order))):
        one, other = order[back:], order[:-back]
        met = (end[other] > start[one]) & ~declared[one] & (task[one] != task[other])
        keys.append(task[one[met]] * size + task[other[met]])
        lags.append(end[one[met]] - end[other[met]])
    if not keys:
        return [], np.zeros(size, np.int64)
    pairs, pair, counts = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    lag, follower = np.concatenate(lags), pairs // size
    runs, seconds = np.bincount(task), end - start
    variance = np.bincount(task, seconds**2) / runs - (np.bincount(task, seconds) / runs) ** 2
    mean = np.bincount(pair, lag, len(pairs)) / counts
    steady = np.bincount(pair, lag**2, len(pairs)) / counts - mean**2 <= 0.2 * variance[follower]
    often = (counts >= np.maximum(2, 0.15 * runs[follower])) & (runs[follower] >= 3)
    likely = often & (steady | ((counts == runs[follower]) & (mean <= _LONGEST_POLL)))
    tried = np.bincount(follower[often], minlength=size)
    return np.column_stack(divmod(pairs[likely], size)).tolist(), tried


def _spread(start: Floats, end: Floats, awaited_end: Floats) -> float:
    """It is the spread of the lag after the wait's end, or infinity for a task that does not
    follow."""
    lag, seconds = end - np.maximum(start, awaited_end), end - start
    if lag.min() < 0.05:
        return np.inf
    steady = lag.std() < _STEADIER.get(len(lag), _STEADIER_WITH_MANY) * seconds.std()
    # One length of wait proves nothing: any two steady tasks would look like that.
    waits = (awaited_end - start)[awaited_end > start]
    steady &= len(waits) > 1 and np.ptp(waits) > _START_UP_NOISE
    # Nor does a lag that grows with the task: on a slow day, everything does.
    share = lag / seconds
    steady &= _variation(share) >= 0.5 * _variation(lag) and (
        _variation(share) > 0 or not _variation(seconds)
    )
    prompt = seconds.min() > 30 and lag.max() <= min(_LONGEST_POLL, 0.1 * seconds.min())
    return float(lag.std()) if steady or (prompt and len(lag) >= 5) else np.inf


def _chance(start: Floats, end: Floats, awaited_end: Floats) -> float:
    """Two tasks that have nothing to do with each other keep their lag this steady so often."""
    waited = awaited_end > start
    lag, runs = (end - awaited_end)[waited], int(waited.sum())
    apart = np.sqrt(2 * np.pi * ((end - start).var() + (awaited_end - start).var()))
    return min(runs * float(np.ptp(lag) / apart) ** (runs - 1), 1.0) if runs and apart else 1.0


def _stalled_together(start: Floats, end: Floats, other_start: Floats, other_end: Floats) -> bool:
    """They run side by side, and once both were slow, as when the machine or a database was.

    Only that run makes the lag look steady. A follower also shows in the others, or makes up for a
    late start of the task that it waits for.
    """
    seconds, lag = end - start, end - other_end
    usual = np.arange(len(end)) != seconds.argmax()
    return bool(
        len(end) > min(_STEADIER)
        and seconds[usual].std() < _WITHOUT_ONE_RUN * seconds.std()
        and (start - other_start).std()
        < _STEADIER_WITH_MANY * max(seconds[usual].std(), _START_UP_NOISE)
        and (
            lag[usual].std() > _STEADIER_WITH_MANY * seconds[usual].std()
            or np.ptp(seconds[usual]) < _START_UP_NOISE
        )
    )


def _variation(values: Floats) -> float:
    """It is a share of the median, and a few runs that differ do not move it."""
    return round(float(np.median(np.abs(values / np.median(values) - 1))), 3)
