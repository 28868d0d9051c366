"""Chooses the way back from plans that do harm: to the last period that kept its promises."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import listed
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.ledger.runs import Gain, Result
from airflow_edgesched.ledger.state import Withdrawal
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.refresh.cap_troubles import set_it_to
from airflow_edgesched.refresh.rejudging import objection_to
from airflow_edgesched.refresh.withdrawal import Blame
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store.record import StoredPlan


class Step(NamedTuple):
    """What happens to one DAG's plan."""

    reason: str
    withdrawal: Withdrawal
    restored: StoredPlan | None = None


class Retreat(NamedTuple):
    steps: Mapping[str, Step] = {}
    staying: Collection[str] = ()
    """These DAGs had today's plans in the period that is restored, and keep them."""
    trouble: str | None = None
    """A sentence, if harmful plans must stay until a person has lifted a cap."""


def retreat_from(survey: Survey, blames: Mapping[str, Blame]) -> Retreat:
    if not blames:
        return Retreat()
    concerned = {*blames, *(blame.withdrawal.victim for blame in blames.values())}
    parts = (part.dag_ids for part in divide(survey.deployment()))
    scope = concerned.union(*(dag_ids for dag_ids in parts if concerned.intersection(dag_ids)))
    for period in survey.ledger.earlier(scope):
        if not scope.intersection(period.plans or ()):
            if survey.standing_caps:
                continue
            break
        if _kept_its_promises(survey, period, blames) and (
            found := _back_to(survey, period, scope, blames)
        ):
            return found
    return _withdrawing(survey, blames)


def _kept_its_promises(survey: Survey, period: Period, blames: Mapping[str, Blame]) -> bool:
    """Goes by the measured runs of the DAGs that now suffer."""
    ledger = survey.ledger
    if any(survey.runs[run].period == period.number for b in blames.values() for run in b.runs):
        return False
    for victim in {blame.withdrawal.victim for blame in blames.values()}:
        result, gain = ledger.result(victim, period), Gain.of(ledger.runs(victim, [period]))
        written = Result.of(run for run in ledger.runs(victim) if run.order == "author")
        lost_deadline = result.missed > result.met and written.met > written.missed
        allowed = victim in survey.state.yields or bool(result.met and not result.missed)
        if not result.runs or lost_deadline or (gain.is_later(survey.tolerance) and not allowed):
            return False
    return not period.bare


def _back_to(
    survey: Survey, period: Period, scope: Collection[str], blames: Mapping[str, Blame]
) -> Retreat | None:
    """Where that is no longer exactly what ran then, it is a mix, and has to pass the gate."""
    then, current = survey.ledger.plans_in(period) or {}, survey.ledger.current
    dags = {d: dag for d, dag in survey.listed.items() if d in scope and dag.opted_in}
    free = [d for d, dag in dags.items() if dag.record and not dag.record.held]
    differing = [d for d in dags if period.plan_of(d) != current.plan_of(d)]
    plans = {dag_id: then.get(dag_id) for dag_id in differing if dag_id in free}
    whole = len(plans) == len(differing) and period.cap_sizes == current.cap_sizes
    if not plans or objection_to(survey, plans, measured=whole):
        return None
    first = next(iter(blames.values()))
    back = f"It runs as it did in entry {period.number} of the history, which kept its promises"
    steps = {}
    for dag_id, plan in plans.items():
        blame = blames.get(dag_id)
        cause = blame.reason if blame else f"in {first.withdrawal.victim}, {first.harm}"
        steps[dag_id] = Step(f"{cause}. {back}", (blame or first).withdrawal, plan)
    return Retreat(steps, [d for d in free if d not in plans])


def _withdrawing(survey: Survey, blames: Mapping[str, Blame]) -> Retreat:
    """No command can lift a cap on `parallelism`. Without its plans, runs would be slower yet."""
    steps = {dag_id: Step(blame.reason, blame.withdrawal) for dag_id, blame in blames.items()}
    cap = survey.standing_caps.get(PARALLELISM)
    slow = [dag_id for dag_id, step in steps.items() if step.withdrawal.slow_seconds]
    if not (cap and slow and cap.lacks_its_plans(survey.plans.keys() - steps.keys())):
        return Retreat(steps)
    trouble = (
        f"the plans of {listed(slow)} do harm, but without them the cap on {PARALLELISM} would do "
        f"more. {set_it_to(PARALLELISM, cap.was)}, and run `edgesched rollback --all --none`"
    )
    return Retreat({d: step for d, step in steps.items() if d not in slow}, trouble=trouble)
