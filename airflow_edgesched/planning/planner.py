"""Makes one plan for DAGs that share slots: search, then accept on scenarios never searched."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from airflow_edgesched.planning import joint, lone
from airflow_edgesched.planning.acceptance import Verdict, clearly_better, judge, saves_deadlines
from airflow_edgesched.planning.amendment import amended
from airflow_edgesched.planning.budget import Budget, Meter
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.measures import Kind
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.plan import Plan, PlanOptions, Setting, shorter_by
from airflow_edgesched.planning.repair import by_hurrying, cautious, repaired
from airflow_edgesched.planning.scenarios import Model
from airflow_edgesched.planning.search import Search
from airflow_edgesched.scheduling.compiled import Floats, announcing_compilation
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload

_FOR_A_NEW_PLAN = 0.6
"""Of the budget, when there is a plan in use. The rest goes to amending that."""
_REPLAN_ALL = 0.06
"""The gain for which every DAG may get a new version at once."""


def make_plan(
    model: Model,
    options: PlanOptions,
    in_use: Setting | None = None,
    leave: Mapping[str, str] | None = None,
) -> Plan:
    """The setting `in_use` stays while it helps and harms nobody, unless it is clearly beaten.

    The DAGs in `leave`, each with a reason, get no plan.
    """
    if options.budget.seconds is not None:
        compile_kernels(options.use_policy)
    in_use = in_use or Setting(model.deployment.weights)
    limits = Limits(model.profile, in_use, leave)
    search = Search(model, limits, Meter(options.budget), np.random.default_rng(options.seed))
    judged = int(np.clip(1_500_000 // model.tasks_a_day, 48, 192))
    within = replace(in_use, weights=limits.enforce(in_use.weights))
    has_plan = not within.equals(limits.unplanned)
    profile = model.profile
    idle = profile.as_written @ profile.runs_a_day * (1 - options.min_gain)
    if not limits.free.any() or (idle <= profile.alone @ profile.runs_a_day and _calm(model)):
        reason = f"the present order is within {options.min_gain:.0%} of the shortest possible run"
        objective = search.objective(min(judged, 32))
        return _plan(objective, limits, judge(objective, limits.unplanned), "author", reason)

    if limits.is_lone:
        settings = lone.find_settings(search, options, judged)
        objective = search.objective(int(np.clip(30_000 // model.tasks_a_day, judged, 4 * judged)))
        verdicts = [(name, judge(objective, setting)) for name, setting in settings]
    else:
        objective, verdicts = _joint(search, options, within if has_plan else None, judged)

    accepted = [pair for pair in verdicts if _acceptable(objective, pair[1], options.min_gain)]
    # Harm is only worth a deadline that no harmless setting saves.
    if harmless := [pair for pair in accepted if pair[1].harmless]:
        fewer_missed = (
            p for p in accepted if saves_deadlines(objective, p[1].sums, harmless[0][1].sums)
        )
        accepted = [*fewer_missed, *harmless]
    if has_plan and within.equals(in_use) and _edges_allowed(in_use, limits):
        kept = judge(objective, in_use)
        gain = options.min_gain if limits.is_lone else options.min_gain / 4
        beaten = accepted and clearly_better(objective, accepted[0][1], kept.sums, gain)
        if _acceptable(objective, kept, 0.0) and not beaten:
            return _plan(objective, limits, kept, "incumbent")
    if accepted:
        return _plan(objective, limits, accepted[0][1], accepted[0][0])
    reason = _refusal(objective, verdicts[0][1], options.min_gain)
    return _plan(objective, limits, judge(objective, limits.unplanned), "author", reason)


def _joint(
    search: Search, options: PlanOptions, in_use: Setting | None, judged: int
) -> tuple[Objective, list[tuple[str, Verdict]]]:
    """The settings for several DAGs, the preferred one first, and what they were judged on."""
    best, descent = joint.find_order(search, options, _FOR_A_NEW_PLAN if in_use else 1.0)
    winner = best.name
    objective, verdict = repaired(search, best.order, judged, by_hurrying(search, descent))
    verdicts = [(winner, verdict)]
    good = verdict.harmless and _acceptable(objective, verdict, options.min_gain)
    if options.use_search and not (in_use or good):
        objective, careful = cautious(search, judged)
        verdicts = [("search", careful), (winner, judge(objective, verdict.setting))]
    if in_use:
        budget = options.budget.share(1 - _FOR_A_NEW_PLAN)
        objective, changed = amended(search, budget, in_use, best.order, judged)
        verdicts = [(winner, judge(objective, verdict.setting))]
        better = _acceptable(objective, verdicts[0][1], _REPLAN_ALL, changed.sums)
        verdicts.insert(int(better), ("amended", changed))
    return objective, [(name, _with_fallback(own, search.limits)) for name, own in verdicts]


def _calm(model: Model) -> bool:
    """No run waits for its own cap, and none has a deadline to save."""
    capped = any(len(day.problem.caps.cap_of) for day in model.deployment.days)
    return not capped and bool(np.isinf(model.profile.deadline).all())


def _acceptable(
    objective: Objective, verdict: Verdict, gain: float, others: Floats | None = None
) -> bool:
    """Only deadlines come before the rule that no DAG ends later."""
    others = objective.unplanned if others is None else others
    if objective.usable.mean() < 0.5 or not clearly_better(objective, verdict, others, gain):
        return False
    return verdict.harmless or saves_deadlines(objective, verdict.sums, objective.unplanned)


def _edges_allowed(setting: Setting, limits: Limits) -> bool:
    return bool(
        limits.allows(setting.edges).sum() + len(limits.unplanned.edges) == len(setting.edges)
    )


def _with_fallback(verdict: Verdict, limits: Limits) -> Verdict:
    setting = verdict.setting
    if limits.allows(setting.edges).any():
        setting = replace(setting, fallback_weights=setting.weights)
    return verdict._replace(setting=setting)


def _refusal(objective: Objective, best: Verdict, gain: float) -> str:
    if objective.usable.mean() < 0.5:
        return "the model of it deadlocks even as written, so it cannot judge another order"
    if best.harm[0] == np.inf:
        return "the best order found can deadlock"
    if not best.harmless and clearly_better(objective, best, objective.unplanned, gain):
        kind = objective.scenarios.model.measures.kind[best.harm.argmax()]
        cause = {
            Kind.HEAVY_RUN: "make a rare heavy run longer",
            Kind.PINNED_TASK: "delay a task that has a priority of its own",
            Kind.MISSED: "put a deadline at risk",
        }.get(kind, "make a DAG finish later")
        return f"every shorter order found would {cause}"
    return f"no order found is clearly {gain:.0%} shorter without making a DAG finish later"


def _plan(
    objective: Objective, limits: Limits, verdict: Verdict, winner: str, reason: str = ""
) -> Plan:
    before, after = map(objective.mean_run_time, (objective.as_written, verdict.sums))
    reason = reason or shorter_by(before, after)
    return Plan(verdict.setting, winner, reason, before, after, limits.left_alone)


def compile_kernels(use_policy: bool = True, say: Callable[[str], None] | None = None) -> None:
    """Loads the kernels before any clock starts. The first time ever, this compiles them."""
    with announcing_compilation(say):
        _warm_up(use_policy)


@cache
def _warm_up(use_policy: bool) -> None:
    tasks = [
        Task(f"{d}{n}", n, {"p": 1}, operator=f"{d}{n}", run=d) for d in "ab" for n in (1, 2, 3)
    ]
    day = Workload.of("warm-up", {"p": 2}, tasks, [Run(dag, dag) for dag in "ab"])
    operators = tuple(Operator(task.id, task.id[0], 1) for task in tasks)
    options = PlanOptions(budget=Budget(evaluations=200), use_policy=use_policy)
    one = Deployment("warm-up", (Dag("a", "weights"), Dag("b")), operators, (day,))
    make_plan(Model(one, 0.0), options)
    both = Model(one.with_modes({"b": "weights"}), 0.0)
    limits, meter = Limits(both.profile, Setting(one.weights)), Meter(Budget(evaluations=600))
    joint.find_order(Search(both, limits, meter, np.random.default_rng(0)), options, 1.0)
