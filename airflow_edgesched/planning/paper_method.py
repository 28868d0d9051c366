"""The paper's method: its two features, its model and its beam, with no search.

Each DAG is taken alone. The model adds up to five edges, and the critical path rule then ranks the
tasks on the graph with those edges. The result goes through the same gate as any other order.
"""

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate, Evaluator, Start
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.policy.inference import paper_schedule
from airflow_edgesched.policy.network import Policy, load_policy
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.replay import MAX_ACTIVE_TASKS, sizes_of, worker_limit
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload

_RULE = "cp"
_MOST_DAGS_ONE_BY_ONE = 32
"""If the DAGs' proposals break a promise together, the largest this many are judged one by one."""


def paper_candidates(evaluator: Evaluator, policy: Policy | None) -> list[Candidate]:
    constraints, profile = evaluator.constraints, evaluator.problem.profile
    policy, unplanned = policy or load_policy(f"{_RULE}-paper"), constraints.unplanned
    dags = np.flatnonzero(constraints.open_dags & (profile.runs_a_day > 0))
    dags = dags[np.argsort(-profile.as_written[dags], kind="stable")]
    proposals = [_proposal(constraints, dag, policy) for dag in dags.tolist()]

    def judged(chosen: list[Order], with_edges: bool) -> Candidate:
        changes = sum(order.weights - unplanned.weights for order in chosen)
        edges = [order.edges for order in chosen] * with_edges
        order = Order(unplanned.weights + changes, np.concatenate([unplanned.edges, *edges]))
        return evaluator.judge(order, Start.PAPER, searched=False)

    found = []
    for with_edges in (False, True)[: 1 + constraints.wants_edges]:
        found.append(judged(proposals, with_edges))
        if not found[-1].keeps_promises and len(proposals) > 1:
            accepted, best = list[Order](), evaluator.author
            for proposal in proposals[:_MOST_DAGS_ONE_BY_ONE]:
                if (candidate := judged([*accepted, proposal], with_edges)).score < best.score:
                    accepted, best = [*accepted, proposal], candidate
            found += [best] * bool(accepted)
    return found


def _proposal(constraints: Constraints, dag: int, policy: Policy) -> Order:
    """The DAG keeps its highest weight, so that it stands against other DAGs much as it did."""
    workload, operator = usual_run(constraints.problem, dag)
    schedule = paper_schedule(workload, _RULE, policy)
    ranked = [at for at in dict.fromkeys(operator[schedule.order].tolist()) if constraints.free[at]]
    weights = constraints.unplanned.weights.copy()
    weights[ranked] = weights[ranked].max(initial=0) - np.arange(len(ranked))
    return Order(weights, operator[schedule.edges])


def usual_run(problem: Problem, dag: int) -> tuple[Workload, Ints]:
    """It gives the DAG's fullest run alone, at its usual durations, and each task's operator."""
    deployment = problem.deployment
    _, number, at = max(
        (np.count_nonzero(day.durations[day.run_of == at]), number, at)
        for number, day in enumerate(deployment.days)
        for at, run in enumerate(day.runs)
        if run.dag == deployment.dags[dag].id
    )
    day, seconds = deployment.days[number], problem.durations.centres[number]
    rows = np.flatnonzero(day.run_of == at).tolist()
    ids = {day.ids[row] for row in rows}
    sizes = sizes_of(day) | {MAX_ACTIVE_TASKS: day.runs[at].max_active_tasks or len(rows)}

    def alone(task: Task, duration: float) -> Task:
        limits = [MAX_ACTIVE_TASKS, worker_limit(task.queue)] if task.queue else []
        demand = {**task.demand, **{name: 1 for name in limits if name in sizes}}
        return Task(task.id, duration, demand, [up for up in task.upstream if up in ids])

    tasks = [alone(day.tasks[row], float(seconds[row])) for row in rows]
    pools = {name: sizes[name] for task in tasks for name in task.demand}
    return Workload.of(deployment.dags[dag].id, pools, tasks), deployment.operator_of[number][rows]
