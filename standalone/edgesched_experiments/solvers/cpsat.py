"""CP-SAT on interval variables, with a time limit and the bound that it proves."""

from dataclasses import replace

import numpy as np
from ortools.sat.python import cp_model

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.scheduling.bounds import lower_bound
from airflow_edgesched.scheduling.orders import by_priority, run_rule
from airflow_edgesched.scheduling.simulator import Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.exact.serial_schedule import packing_of, place
from edgesched_experiments.exact.to_dispatch import as_dispatched, start_order

_TICKS = 1e6
_WORKERS = 8
"""More than two cores have, because fewer would leave out the neighbourhood searches."""


def cpsat_method(
    workload: Workload, budget: Budget, seed: int, workers: int = _WORKERS
) -> Schedule:
    times = np.concatenate([workload.durations, workload.release])
    exact = bool((times == times.round()).all()) and times.sum() < 1e9
    tick = 1.0 if exact else (lower_bound(workload) or times.max()) / _TICKS
    ticked = replace(
        workload,
        durations=np.ceil(workload.durations / tick),
        release=np.ceil(workload.release / tick),
    )
    hint = run_rule(ticked, "cp")
    horizon, lengths = int(hint.finishes.max()), ticked.durations.astype(int).tolist()

    model = cp_model.CpModel()
    starts = [model.new_int_var(int(release), horizon, "") for release in ticked.release]
    end = model.new_int_var(0, horizon, "")
    intervals = [
        model.new_fixed_size_interval_var(s, length, "") for s, length in zip(starts, lengths)
    ]
    for task, start in enumerate(starts):
        model.add_hint(start, int(hint.starts[task]))
        if not workload.background[task]:
            model.add(start + lengths[task] <= end)
    model.add_hint(end, int(hint.makespan))
    for before, after in workload.edges:
        model.add(starts[before] + lengths[before] <= starts[after])
    for demand, capacity in zip(workload.demand.T, workload.capacity):
        model.add_cumulative(intervals, demand.astype(int).tolist(), int(capacity))
    model.minimize(end)

    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = 1.0 if budget.seconds is None else budget.seconds
    solver.parameters.num_workers, solver.parameters.random_seed = workers, seed % 2**31
    schedule = run_rule(workload, "cp")
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return schedule
    found = np.array([solver.value(start) for start in starts], float)
    if workload.release.any() or workload.background.any():
        replayed = simulate(workload, by_priority(workload, -found))
    else:
        place(packing_of(workload), workload.graph, start_order(workload, found), found)
        replayed = as_dispatched(workload, found)
    # Rounding up can lengthen a schedule by a tick for each task.
    bound = (solver.best_objective_bound - (0 if exact else len(workload) + 1)) * tick
    return replace(min(schedule, replayed, key=lambda s: s.makespan), proven_bound=max(bound, 0.0))
