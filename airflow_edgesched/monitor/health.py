"""The whole deployment in the few figures that a monitor needs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from airflow_edgesched.airflow_io.source import Listing
from airflow_edgesched.analysis.report import DagReport
from airflow_edgesched.analysis.stored_report import stored_report
from airflow_edgesched.analysis.summary import Summary
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.clock import listed
from airflow_edgesched.ledger.runs import Gain
from airflow_edgesched.monitor.dag_state import DagState
from airflow_edgesched.monitor.status import Status, report_of, statuses_of
from airflow_edgesched.planning.constraints.deadlock import dags_to_leave
from airflow_edgesched.planning.reasons import Reason
from airflow_edgesched.refresh.cap_troubles import cap_troubles
from airflow_edgesched.refresh.damage import damage_in
from airflow_edgesched.refresh.evidence import RUNS_TO_JUDGE
from airflow_edgesched.refresh.retreat import retreat_from
from airflow_edgesched.refresh.withdrawal import harmful_plans
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.store import tags

_LATEST_RUNS = 14
_CLEARLY = 3.0
"""An alarm needs this many standard errors, since a hundred DAGs are checked every day."""


@dataclass(frozen=True)
class Health:
    statuses: dict[str, Status]
    """Every DAG that was read has one."""
    harmful: set[str]
    beyond_the_promise: list[str]
    troubles: list[str]
    """These sentences are about the deployment as a whole: its caps, and our Variables."""
    summary: Summary
    unfinished: list[str]
    could_deadlock: dict[str, Reason]
    """These DAGs have plans, which a DAG that was added or edited since has made unsafe."""

    def problems(self, dag_ids: Collection[str] | None = None) -> list[str]:
        """It says why `status --check` fails, for these DAGs or for all."""
        named = {
            "a plan does harm": sorted(self.harmful),
            "a plan was withdrawn": [
                d for d, status in self.statuses.items() if status.report.withdrawn
            ],
            "the plans make these DAGs clearly slower than promised": self.beyond_the_promise,
            "measured runs clearly disagree with the forecast of": [
                dag.dag_id for dag in self.summary.disagreeing
            ],
        }
        if self.could_deadlock:
            cause = next(iter(self.could_deadlock.values()))
            named[f"{cause}. Run `edgesched refresh` now, for the plans of"] = list(
                self.could_deadlock
            )
        named[
            "a command was interrupted while it wrote, or is still writing. Run it again, or run "
            "`edgesched rollback --all`. It concerns"
        ] = self.unfinished
        asked = {w: [d for d in names if not dag_ids or d in dag_ids] for w, names in named.items()}
        found = [f"{what}: {listed(names)}" for what, names in asked.items() if names]
        return found + self.troubles


def health_of(survey: Survey, listings: Mapping[str, Listing], now: float) -> Health:
    report, harm = stored_report(survey.variables), harmful_plans(survey, now)
    statuses = {
        dag_id: Status(DagReport(dag_id=dag_id, state=DagState.UNREADABLE, reason=problem))
        for dag_id, problem in survey.history.problems.items()
    }
    statuses |= statuses_of(survey.listed, report, survey.state, survey.ledger)
    retreat = retreat_from(survey, harm)
    for dag_id in survey.listed:
        notes = statuses[dag_id].report.notes
        if listings[dag_id].broken:
            notes.insert(0, "Its file does not import. This is its last good parse.")
        problem = survey.history.problems.get(dag_id)
        if problem and problem not in statuses[dag_id].report.reason:
            notes.insert(0, f"Refresh leaves it as written: {problem}.")
        if step := retreat.steps.get(dag_id):
            notes.insert(0, f"The next refresh will withdraw this plan: {step.reason}.")

    planned = {d for d, status in statuses.items() if status.state.has_plan}
    beyond = _beyond_the_promise(survey, statuses) if planned else []
    deployment = survey.modelled.deployment
    hazards = dags_to_leave(Profile(deployment)) if planned and deployment.days else {}
    unsafe = {dag_id: reason for dag_id, reason in hazards.items() if dag_id in planned}
    ledger, caps = survey.ledger, survey.standing_caps
    troubles = cap_troubles(caps, ledger.current.limits, planned, survey.workers_behind)
    troubles += [*filter(None, [retreat.trouble]), *damage_in(survey.variables, survey.listed)]
    if planned and (size := survey.stored_ledger.current.cap_sizes.get(PARALLELISM)):
        missing = (
            f"the plans are for a {PARALLELISM} of {size}, which the scheduler does not have. Set "
            "it and restart, or run `edgesched refresh`"
        )
        troubles += [] if PARALLELISM in caps else [missing]
    summary = Summary(report_of(statuses, report, ledger))
    return Health(statuses, set(harm), beyond, troubles, summary, survey.state.unfinished, unsafe)


def _beyond_the_promise(survey: Survey, statuses: Mapping[str, Status]) -> list[str]:
    ledger, tolerance, found = survey.ledger, survey.tolerance, []
    for dag_id in statuses.keys() & survey.stored.keys():
        periods = [own for own in ledger.periods if not own.is_answered_for(dag_id)]
        runs = ledger.runs(dag_id, periods)[-_LATEST_RUNS:]
        if (gain := Gain.of(runs)).runs < RUNS_TO_JUDGE:
            continue
        before = gain.as_written / gain.runs
        allowed = max(before * survey.state.yields.get(dag_id, 1.0), runs[-1].deadline or 0)
        allowed += tolerance.seconds(before) + _CLEARLY * gain.variance**0.5 / gain.runs
        grouped = tags.group_of(survey.stored[dag_id].parsed.tags)
        if gain.planned / gain.runs > allowed and not grouped:
            found.append(dag_id)
    return sorted(found)
