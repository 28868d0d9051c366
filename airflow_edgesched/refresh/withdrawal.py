"""Decides whether a plan's runs were clearly worse than the author's order would have been."""

from collections.abc import Sequence
from statistics import median

import numpy as np

from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.planning.scenarios import Trials
from airflow_edgesched.refresh.case import Case
from airflow_edgesched.refresh.view import order_of_run
from airflow_edgesched.store.record import StoredPlan

RUNS_TO_JUDGE = 3
_REPLAY_MARGIN = 1.05
_OBSERVED_MARGIN = 1.15
"""Wider, because a measured time also holds everything that the simulator does not know."""
_TIE_DRAWS = 16


def harm(case: Case, plans: Sequence[StoredPlan | None]) -> float | None:
    """The share by which the latest planned runs were longer, if that is clear."""

    def orders(runs: Sequence[RecordedRun]) -> set[str]:
        return {order_of_run(run, m.dag, plan) for run, m, plan in zip(runs, case.members, plans)}

    clean = [
        (runs, orders(runs)) for runs in case.occasions if not any(run.retried for run in runs)
    ]
    planned = [runs for runs, seen in clean if "plan" in seen and "other" not in seen][
        :RUNS_TO_JUDGE
    ]
    if len(planned) < RUNS_TO_JUDGE:
        return None
    unplanned = [None] * len(plans)
    as_written = [_replay(case, runs, unplanned) for runs in planned]
    replayed = median(_replay(case, runs, plans) / base for runs, base in zip(planned, as_written))
    if replayed > _REPLAY_MARGIN:
        return replayed - 1

    # The simulator's own error is taken from runs without the plan.
    earlier = [runs for runs, seen in clean if seen == {"author"}][:RUNS_TO_JUDGE]
    error = median([_observed(runs) / _replay(case, runs, unplanned) for runs in earlier] or [1.0])
    observed = min(_observed(runs) / base for runs, base in zip(planned, as_written)) / max(
        error, 1.0
    )
    return observed - 1 if observed > _OBSERVED_MARGIN else None


def _observed(runs: Sequence[RecordedRun]) -> float:
    return max(run.end for run in runs) - min(run.start for run in runs)


def _replay(case: Case, runs: Sequence[RecordedRun], plans: Sequence[StoredPlan | None]) -> float:
    then = case.on(runs)
    setting, limits = then.setting_of(plans), then.limits
    durations = np.tile(then.workload.durations, (_TIE_DRAWS, 1))
    trials = Trials.of(then.workload, durations, limits.operator, np.random.default_rng(0))
    makespan = float(trials.makespans(setting.weights, setting.edges, limits.edge_cost).mean())
    return max(makespan + then.models[0].latency, 1e-9)
