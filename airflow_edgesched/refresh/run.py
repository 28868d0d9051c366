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
from airflow_edgesched.ledger.baseline import Resizing
from airflow_edgesched.ledger.ledger import Ledger
from airflow_edgesched.planning.options import Method
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.refresh.damage import faults_in, refuse_newer
from airflow_edgesched.refresh.decide import Decider, Decision, Request
from airflow_edgesched.refresh.outcomes import Decided, Outcome, Stored, outcomes_of, store
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.store import tags
from airflow_edgesched.values import nearest

UNSAFE_IN_DOUBT = (
    "Nothing is safe with both values of [core] parallelism, not even to change nothing. These "
    "plans are for the lower one, since a cap without its plans does the most harm. If the "
    "scheduler has the higher one, some DAGs will be later until a restart or the next refresh."
)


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
    parallelism: int | None = None,
    new_baseline: bool = False,
) -> PendingRefresh:
    """It plans the named DAGs and their groups, or all that opted in. The others stay.

    `resume` ends the hold that a rollback or a withdrawal put on the named DAGs. `pools` and the
    last two are those of `Resizing`.
    """
    listings, pools = source.dags(), pools or {}
    resizing = Resizing(pools, parallelism, new_baseline)
    if pools:
        check_names(pools, source.pools())
    if resizing and dag_ids:
        raise InputError("--pool, --parallelism and --new-baseline concern all DAGs, so name none")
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
    refuse_newer(faults_in(survey.variables))
    if survey.doubt and not parallelism:
        say(survey.doubt)
    resumed = (dag_ids or wanted) if resume else ()
    broken = [dag_id for dag_id in wanted if listings[dag_id].broken]
    if survey.has_work:
        compile_kernels(use_policy, say)
    check_sizes(pools, survey.structures)
    request = Request(wanted, time.time(), resumed, broken, planning, resizing)
    decider, chosen = Decider(survey, request, say), set(wanted)
    say(f"Planning the {len(wanted)} that have opted in")
    numbers = [
        n for n, part in enumerate(decider.parts) if not dag_ids or chosen & set(part.dag_ids)
    ]
    decisions = [*decider.settled.values(), *decider.decide(numbers)]
    late = [d.dag_id for d in decisions if d.late or d.action == "failed"]
    sizes, baseline = survey.limits(resizing)
    is_new_cap = PARALLELISM in baseline.standing(sizes).keys() - survey.standing_caps.keys()
    if late and (pools or (parallelism and is_new_cap)):
        flag = "pool" if pools else "parallelism"
        raise EdgeschedError(
            f"nothing was changed: with that {flag}, no plan keeps {listed(late)} on time. "
            f"`edgesched analyze --{flag}` shows what it would cost"
        )
    if any(decision.unsafe_in_doubt for decision in decisions):
        say(UNSAFE_IN_DOUBT)
    decided = Decided(
        decisions,
        decider.report,
        pools,
        resumed,
        parallelism,
        new_baseline,
        decider.retreat.trouble,
    )
    return PendingRefresh(outcomes, decided, survey)


def live_decisions(
    survey: Survey, settled: Sequence[Decision], now: float, say: Callable[[str], None]
) -> Decided:
    """Plans nothing, and reports on every DAG as it will run. Only `settled` change anything."""
    if survey.has_work:
        compile_kernels(False, say)
    decider = Decider(survey, Request((), now), say)
    decider.settled = {decision.dag_id: decision for decision in settled}
    decisions = [*decider.settled.values(), *decider.decide(range(len(decider.parts)))]
    return Decided(decisions, decider.report)


def report_on_live_plans(source: Source, survey: Survey, say: Callable[[str], None]) -> Ledger:
    """Stores the latest runs, and a forecast for the plans that are stored. It changes no plan."""
    ledger = store(source, survey, live_decisions(survey, (), time.time(), say), None).ledger
    assert ledger
    return ledger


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
