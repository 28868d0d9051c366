"""Reads history, plans all opted-in DAGs together, and stores the result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from airflow_edgesched import settings
from airflow_edgesched.airflow_io.source import Listing, Source, opted_in
from airflow_edgesched.analysis.pool_sizes import check_names, check_sizes
from airflow_edgesched.analysis.report import Report
from airflow_edgesched.analysis.survey import Planning, Survey
from airflow_edgesched.clock import listed
from airflow_edgesched.errors import EdgeschedError, InputError
from airflow_edgesched.planning.options import Method
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.refresh.decide import Decider, Request
from airflow_edgesched.refresh.outcomes import Decided, Outcome, Stored, outcomes_of, store
from airflow_edgesched.refresh.reporting import optimism_by_dag
from airflow_edgesched.store import tags
from airflow_edgesched.values import nearest


@dataclass(frozen=True)
class PendingRefresh:
    """What a refresh would do."""

    unplanned: list[Outcome]
    """These are for the DAGs that it could not even begin with."""
    changes: Decided = field(default_factory=lambda: Decided([], Report()))
    survey: Survey | None = None

    @property
    def outcomes(self) -> list[Outcome]:
        return self.unplanned + outcomes_of(self.changes.decisions)

    def store(self, source: Source) -> Stored:
        if self.survey is None:
            return Stored(self.unplanned)
        stored = store(source, self.survey, self.changes, "refresh")
        return replace(stored, outcomes=self.unplanned + stored.outcomes)


def propose(
    source: Source,
    dag_ids: Sequence[str] = (),
    resume: bool = False,
    budget: float | None = None,
    use_policy: bool = True,
    evaluations: int | None = None,
    pools: Mapping[str, int] | None = None,
    say: Callable[[str], None] = lambda text: None,
    method: Method | None = None,
    checkpoint: str | None = None,
) -> PendingRefresh:
    """It plans the named DAGs and their groups, or all that opted in. The others stay.

    `resume` ends the hold that a rollback or a withdrawal put on the named DAGs.
    """
    listings, pools = source.dags(), pools or {}
    if pools:
        check_names(pools, source.pools())
        if dag_ids:
            raise InputError("--pool concerns every DAG that uses the pool, so name no DAG")
    wanted = _with_their_groups(listings, dag_ids)
    outcomes = [Outcome(d, "failed", _why_not(listings, d)) for d in dag_ids if d not in wanted]
    if not wanted or not settings.enabled():
        if pools:
            raise EdgeschedError("no pool was resized, because no DAG can get a plan for it")
        return PendingRefresh(
            outcomes + [Outcome(d, "skipped", "[edgesched] enabled is False") for d in wanted]
        )

    planning = Planning(budget, evaluations, use_policy, method, checkpoint)
    planning.options(len(wanted))  # A bad setting or checkpoint should fail before the long read.
    say(f"Reading the history of {len(listings)} DAGs")
    survey = Survey.read(source, listings, wanted, say)
    resumed = (dag_ids or wanted) if resume else ()
    broken = [dag_id for dag_id in wanted if listings[dag_id].broken]
    if survey.has_work:
        compile_kernels(use_policy, say)
    check_sizes(pools, survey.structures)
    request = Request(
        wanted, time.time(), resumed, broken, planning, pools, optimism_by_dag(survey)
    )
    decider, chosen = Decider(survey, request, say), set(wanted)
    say(f"Planning the {len(wanted)} that have opted in")
    numbers = [
        n for n, part in enumerate(decider.parts) if not dag_ids or chosen & set(part.dag_ids)
    ]
    decisions = [*decider.settled.values(), *decider.decide(numbers)]
    late = [d.dag_id for d in decisions if d.late or d.action == "failed"]
    if pools and late:
        raise EdgeschedError(
            f"nothing was changed: with that pool, no plan keeps {listed(late)} on time. "
            "`edgesched analyze --pool` shows what it would cost"
        )
    return PendingRefresh(outcomes, Decided(decisions, decider.report, pools, resumed), survey)


def _why_not(listings: Mapping[str, Listing], dag_id: str) -> str:
    if dag_id in listings:
        return "it has not opted in, by @edgesched or by [edgesched] include"
    return f"Airflow has no such DAG{nearest(dag_id, listings)}"


def _with_their_groups(listings: Mapping[str, Listing], dag_ids: Sequence[str]) -> list[str]:
    group = {dag_id: tags.group_of(listings[dag_id].tags) for dag_id in opted_in(listings)}
    named = {group.get(dag_id) for dag_id in dag_ids} - {None}
    return [
        dag_id for dag_id in group if not dag_ids or dag_id in dag_ids or group[dag_id] in named
    ]
