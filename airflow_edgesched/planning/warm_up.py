"""Loads the compiled kernels, so that a limit on time is not spent on that."""

from collections.abc import Callable
from functools import cache

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.compiled import announcing_compilation
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload


def compile_kernels(use_policy: bool = True, say: Callable[[str], None] | None = None) -> None:
    """It loads the kernels, and compiles them the first time ever."""
    with announcing_compilation(say):
        _plan_a_toy(use_policy)


@cache
def _plan_a_toy(use_policy: bool) -> None:
    tasks = [
        Task(f"{d}{n}", n, {"p": 1}, operator=f"{d}{n}", run=d) for d in "ab" for n in (1, 2, 3)
    ]
    day = Workload.of("warm-up", {"p": 2}, tasks, [Run(dag, dag) for dag in "ab"])
    operators = tuple(Operator(task.id, task.id[0], 1) for task in tasks)
    options = PlanOptions(budget=Budget(evaluations=300), use_policy=use_policy)
    one = Deployment("warm-up", (Dag("a", "weights"), Dag("b")), operators, (day,))
    for deployment in (one, one.with_modes({"b": "weights"})):
        make_plan(Problem(deployment, 0.0), options)
