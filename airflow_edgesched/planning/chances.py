"""The share of worlds in which a mean over days passes a limit.

A world has only a few simulated days, so its mean is mostly their luck. To count the worlds whose
simulated mean is too high would take that luck for doubt about the truth. So the variance is split:
what the days of one world have in common is the world's, and the rest is the days'. The share is
then read from a normal curve with the worlds' spread.
"""

import math

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints


def uncertainty(values: Floats, seen: Bools, day: Ints, world: Ints) -> Floats:
    """Returns by how much the true mean of each column may lie above the simulated one.

    It is one standard deviation. Each row is a scenario, of that recorded `day` in that `world`.
    A value counts only where it is `seen`.
    """
    count = np.maximum(seen.sum(axis=0), 1)
    off = (values - (values * seen).sum(axis=0) / count) * seen
    on_day, of_day = _totals(day, seen.astype(float)), np.unique(day, return_inverse=True)[1]
    days, day_means = (on_day > 0).sum(axis=0), _totals(day, off) / np.maximum(on_day, 1)
    rest = (off - day_means[of_day]) * seen
    within_day = (rest**2).sum(axis=0) / np.maximum(count - days, 1)

    in_world = _totals(world, seen.astype(float))
    products = (_totals(world, rest) ** 2).sum(axis=0) - (rest**2).sum(axis=0)
    pairs = np.maximum((in_world * (in_world - 1)).sum(axis=0), 1)
    own, varies = products / pairs, within_day > 0
    # One column's figure is rough, and a choice among orders would favour those that are too low.
    usual = (own[varies] / within_day[varies]).mean() if varies.any() else 0.0
    of_worlds = np.maximum((own + usual * within_day) / 2, 0.0)
    # The recorded days differ in their runs and widths, and are themselves only a sample.
    between_days = (day_means**2).sum(axis=0) / np.maximum(days - 1, 1) - within_day * days / count
    of_days = np.maximum(between_days, 0.0) / np.maximum(days, 1)
    of_sampling = of_worlds / len(in_world) + within_day / count

    # Only the late side matters. A few large gains are no cause for caution, and rare waits are.
    late_side = 2 * (np.maximum(off, 0.0) ** 2).sum(axis=0)
    skew = late_side / np.maximum((off**2).sum(axis=0), 1e-300)
    return np.sqrt(skew * (of_worlds + of_days + of_sampling))


def chance_above(limit: float, means: Floats, uncertainties: Floats) -> Floats:
    """Returns the chance that each true mean is above the limit."""
    errors = np.clip((limit - means) / np.maximum(uncertainties, 1e-12), -40, 40)
    return np.array([math.erfc(error / math.sqrt(2)) / 2 for error in errors.tolist()])


def _totals(group: Ints, rows: Floats) -> Floats:
    """Returns the sum of each group's rows, for the groups that have any."""
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(rows[order], np.flatnonzero(np.diff(group[order], prepend=-1)))
