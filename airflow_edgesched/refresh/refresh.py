"""Reads history, plans all opted-in DAGs together, and stores the result."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from airflow_edgesched import settings
from airflow_edgesched.forecast.report import Report
from airflow_edgesched.history.sources.base import Listing, Source, opted_in
from airflow_edgesched.planning.planner import compile_kernels
from airflow_edgesched.refresh.decide import Action, Decider, Decision, Request
from airflow_edgesched.refresh.observed import with_baseline, with_runs
from airflow_edgesched.refresh.publish import publish, with_handover
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.refresh.survey import Survey
from airflow_edgesched.store import tags


@dataclass(frozen=True)
class Outcome:
    dag_id: str
    action: Action
    reason: str


def refresh(
    source: Source,
    dag_ids: Sequence[str] = (),
    dry_run: bool = False,
    resume: bool = False,
    budget: float | None = None,
    use_policy: bool = True,
    say: Callable[[str], None] = lambda text: None,
) -> list[Outcome]:
    """The named DAGs and their groups, or all that opted in. The others keep what they have.

    `resume` ends the hold that a rollback or a withdrawal put on the named DAGs.
    """
    listings = source.dags()
    wanted = _with_their_groups(listings, dag_ids)
    cause = "Airflow has no such DAG that uses @edgesched"
    outcomes = [Outcome(dag_id, "failed", cause) for dag_id in dag_ids if dag_id not in wanted]
    if not wanted or not settings.enabled():
        return outcomes + [Outcome(d, "skipped", "[edgesched] enabled is False") for d in wanted]

    say(f"Reading the history of {len(listings)} DAGs")
    survey = Survey.read(source, listings, wanted)
    resumed = (dag_ids or wanted) if resume else ()
    broken = [dag_id for dag_id in wanted if listings[dag_id].broken]
    compile_kernels(use_policy, say)
    decider = Decider(survey, Request(wanted, time.time(), resumed, broken, budget, use_policy))
    say(f"Planning {len(wanted)} of them")
    chosen = set(wanted)
    numbers = [
        n for n, part in enumerate(decider.parts) if not dag_ids or chosen & set(part.dag_ids)
    ]
    decisions = [*decider.settled.values(), *decider.decide(numbers)]
    if dry_run:
        return outcomes + _outcomes(decisions, set())
    return outcomes + store(source, survey.stored, decisions, decider.report)


def store(
    source: Source, stored: Mapping[str, StoredDag], decisions: Sequence[Decision], empty: Report
) -> list[Outcome]:
    """`empty` is the report without its DAGs. Of two decisions for one DAG, the later counts."""
    records = {
        d.dag_id: (stored[d.dag_id].text, with_handover(source, stored[d.dag_id], d.record))
        for d in decisions
        if d.record
    }

    def updated(earlier: Report) -> Report:
        same_grid = earlier.grid == empty.grid
        dags = {dag_id: dag for dag_id, dag in earlier.dags.items() if dag_id in stored}
        for dag in dags.values():
            if dag.forecast and not same_grid:
                dag.forecast.load = {}
        for report in filter(None, (decision.report for decision in decisions)):
            report = with_runs(report, report.observed, earlier.dags.get(report.dag_id))
            dags[report.dag_id] = with_baseline(report, empty.as_of)
        return empty.model_copy(update={"dags": dags})

    return _outcomes(decisions, publish(source, records, updated))


def _outcomes(decisions: Iterable[Decision], overtaken: set[str]) -> list[Outcome]:
    found = {d.dag_id: Outcome(d.dag_id, d.action, d.reason) for d in decisions if d.action}
    cause = "another refresh or a rollback wrote its plan meanwhile"
    found |= {dag_id: Outcome(dag_id, "skipped", cause) for dag_id in overtaken}
    return [found[dag_id] for dag_id in sorted(found)]


def _with_their_groups(listings: Mapping[str, Listing], dag_ids: Sequence[str]) -> list[str]:
    group = {dag_id: tags.group_of(listings[dag_id].tags) for dag_id in opted_in(listings)}
    named = {group.get(dag_id) for dag_id in dag_ids} - {None}
    return [
        dag_id for dag_id in group if not dag_ids or dag_id in dag_ids or group[dag_id] in named
    ]
