"""Decides what each DAG should have stored: a new plan, the one it has, or none."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from airflow_edgesched.analysis.disagreement import refuting_runs
from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.analysis.preview import Preview, empty_report
from airflow_edgesched.analysis.report import DagReport, Report
from airflow_edgesched.analysis.survey import Planning, Survey
from airflow_edgesched.clock import clock, listed
from airflow_edgesched.history.reading import cause_of
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.baseline import UNCHANGED, Resizing
from airflow_edgesched.ledger.runs import Result
from airflow_edgesched.ledger.state import Withdrawal
from airflow_edgesched.planning.constraints.deadlock import dags_to_leave
from airflow_edgesched.planning.evaluation import Start
from airflow_edgesched.planning.parts import Part, divide, shared_out
from airflow_edgesched.planning.planner import PlannedPart
from airflow_edgesched.planning.reasons import Reason
from airflow_edgesched.refresh.retreat import retreat_from
from airflow_edgesched.refresh.withdrawal import harmful_plans, may_try_again
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import NewerRecordError
from airflow_edgesched.store.record import Edges, Record, StoredPlan, keyed

log = logging.getLogger(__name__)

Action = Literal["planned", "kept", "none", "withdrawn", "held", "skipped", "failed"]
_FORECAST_DRIFT = 0.2
_LARGE = 500
"""A part with fewer tasks is planned too quickly for its progress to be worth a line."""


@dataclass(frozen=True)
class Request:
    dag_ids: Sequence[str]
    """These DAGs are to be refreshed."""
    now: float
    resumed: Sequence[str] = ()
    broken: Sequence[str] = ()
    """The files of these DAGs do not import."""
    planning: Planning = Planning()  # noqa: RUF009
    resizing: Resizing = UNCHANGED


@dataclass(frozen=True)
class Decision:
    dag_id: str
    action: Action | None
    """It is None for a DAG that was not to be refreshed, and is only reported on."""
    reason: str
    record: Record | None = None
    report: DagReport | None = None
    withdrawal: Withdrawal | None = None
    late: bool = False
    """It would end later than as written, as only a smaller pool can make it."""
    unsafe_in_doubt: bool = False
    """Its plan needs the `parallelism` that is the likelier of two."""
    met_lately: Result | None = None
    """These runs under the live plans refute the simulated chance of its deadline."""


class Decider:
    def __init__(
        self, survey: Survey, request: Request, say: Callable[[str], None] = lambda text: None
    ) -> None:
        self.survey, self._request, self._say = survey, request, say
        asked = set(request.dag_ids) - set(request.resumed)
        harm = harmful_plans(survey, request.now) if asked else {}
        self.retreat = retreat_from(survey, {d: blame for d, blame in harm.items() if d in asked})
        dag_ids = dict.fromkeys([*request.dag_ids, *self.retreat.steps])
        settled = (self._without_planning(dag_id) for dag_id in dag_ids)
        self.settled = {decision.dag_id: decision for decision in settled if decision}
        """These decisions are for the DAGs that need no planning."""
        self._open = set(request.dag_ids) - self.settled.keys()
        self._options = request.planning.options(len(self._open))

    @cached_property
    def _deployment(self) -> Deployment:
        return self.survey.deployment(self._request.resizing)

    @cached_property
    def _hazards(self) -> dict[str, Reason]:
        return dags_to_leave(Profile(self._deployment)) if self._deployment.days else {}

    @cached_property
    def parts(self) -> list[Part]:
        modes = {
            dag_id: tags.mode_of(self.survey.stored[dag_id].parsed.tags) for dag_id in self._open
        }
        return divide(self._deployment.with_modes(modes))

    @cached_property
    def report(self) -> Report:
        report = empty_report(self._deployment, self._request.now)
        return report.model_copy(
            update={"unavoidable_delay": round(self.survey.tolerance.least, 3)}
        )

    def decide(self, numbers: Sequence[int]) -> Iterator[Decision]:
        """It yields a decision for every DAG in these parts."""
        shares = shared_out(self.parts, self._options)
        plans = self.survey.plans | {d: s.record.plan for d, s in self.settled.items() if s.record}
        in_use = {dag_id: plan for dag_id, plan in plans.items() if plan}
        experience = self.survey.experience(in_use, resized=bool(self._request.resizing))
        for number in numbers:
            part = self.parts[number]
            try:
                share = (
                    replace(shares[number], say=self._say)
                    if len(part.operators) > _LARGE
                    else shares[number]
                )
                preview = experience.preview(part, share)
                share.say("Working out the forecasts")
                reports = preview.reports(self.report.grid)
                yield from [self._decision(preview, reports[dag_id]) for dag_id in part.dag_ids]
            except Exception as error:
                log.debug("Planning %s failed", part.dag_ids, exc_info=error)
                reason = cause_of(error)
                yield from (Decision(d, "failed", reason) for d in part.dag_ids if d in self._open)

    def _record(self, dag: StoredDag) -> Record:
        assert dag.author
        return dag.record or Record("").about(dag.author)

    def _without_planning(self, dag_id: str) -> Decision | None:
        problem = self.survey.history.problems.get(dag_id)
        if problem and dag_id not in self.survey.stored:
            return Decision(dag_id, "failed", problem)
        dag, resumed = self.survey.stored[dag_id], dag_id in self._request.resumed
        if isinstance(dag.problem, NewerRecordError):
            return Decision(dag_id, "skipped", str(dag.problem))
        if dag.author is None:
            reason = "it carries a plan whose record is gone; the next parse clears it"
            return Decision(dag_id, "skipped", reason)
        if tags.DISABLED in dag.parsed.tags:
            return Decision(dag_id, "skipped", "[edgesched] enabled is False where it is parsed")
        record = self._record(dag)
        if step := self.retreat.steps.get(dag_id):
            record = replace(record, plan=step.restored, previous=None, withdrawn=self._request.now)
            record = replace(record, reason=f"withdrawn: {step.reason}", held=False)
            return Decision(dag_id, "withdrawn", record.reason, record, withdrawal=step.withdrawal)
        if record.held and not resumed:
            return Decision(dag_id, "held", record.reason, record)
        stays_out = record.withdrawn and not (resumed or may_try_again(self.survey, dag_id))
        if stays_out or dag_id in self.retreat.staying:
            if record.plan and dag_id in self._hazards:
                record = replace(
                    record, plan=None, reason=f"left as written: {self._hazards[dag_id]}"
                )
            return Decision(dag_id, "kept" if record.plan else "none", record.reason, record)
        record = replace(record, held=False, withdrawn=None)
        if problem:
            reason, previous = f"left as written: {problem}", record.plan or record.previous
            record = replace(record, plan=None, previous=previous, reason=reason)
            return Decision(dag_id, "none", reason, record)
        cause = str(self.survey.modelled.cannot_plan.get(dag_id) or "")
        cause = "its file does not import" if dag_id in self._request.broken else cause
        if cause and record.plan:  # A pool that is closed for an hour is no cause to drop a plan.
            return Decision(dag_id, "kept", record.reason, record)
        return Decision(dag_id, "none", cause, replace(record, reason=cause)) if cause else None

    def _decision(self, preview: Preview, report: DagReport) -> Decision:
        planned = preview.planned
        dag_id = report.dag_id
        dag = self.survey.stored[dag_id]
        report.notes = self.survey.modelled.notes[dag_id]
        report.deadline_marks = dag.parsed.deadline_marks
        if dag_id in self._open:
            decision = self._planned(preview, report)
        else:
            decision = self.settled.get(dag_id, Decision(dag_id, None, ""))
        plan = decision.record.plan if decision.record else dag.plan
        report.plan_created = plan.created if plan else None
        return replace(
            decision,
            report=report,
            late=dag_id in planned.plan.late,
            unsafe_in_doubt=not planned.plan.is_safe_in_doubt,
            met_lately=self._met_lately(report),
        )

    def _met_lately(self, report: DagReport) -> Result | None:
        ledger, deadline = self.survey.ledger, report.forecast and report.forecast.deadline
        if not deadline or deadline.chance_live is None or self._request.resizing:
            return None
        runs = ledger.runs(report.dag_id, [ledger.current])
        return refuting_runs(deadline.seconds, deadline.chance_live, runs)

    def _planned(self, preview: Preview, report: DagReport) -> Decision:
        planned, dag_id, forecast = preview.planned, report.dag_id, report.forecast
        dag = self.survey.stored[dag_id]
        record = replace(self._record(dag), held=False, withdrawn=None, view="")
        if dag_id in planned.kept:
            return Decision(dag_id, "kept", report.reason, record)
        old, new = record.plan, self._stored_plan(planned, dag, report)
        action: Action = "planned"
        group = tags.group_of(dag.parsed.tags)
        grouped = group and sum(d.group == group for d in planned.problem.deployment.dags) > 1
        reason = report.reason + "; its group as a whole ends sooner" * bool(grouped)
        if new is None:
            action, reason = "none", preview.reason(dag_id, forecast, "no gain")
            if forecast and forecast.changed:
                reason = _without_a_plan_of_its_own(forecast) + preview.why_later(dag_id, forecast)
            if dag_id in planned.plan.left_alone:
                reason = f"left as written: {planned.plan.left_alone[dag_id]}"
        elif old and new.weights == keyed(dag.weights) and new.edges == old.edges:
            action, new = "kept", _kept(old, new)
            reason = (
                record.reason
                if new.predicted is old.predicted and dag.record and not dag.record.held
                else reason
            )
        start = Start.PLAN_IN_USE if action == "kept" else planned.plan.candidate.start
        report.proposed_by = str(start) if new else None
        previous = record.previous if action == "kept" or not (old or new) else old
        record = replace(record, plan=new, previous=previous, reason=reason)
        return Decision(dag_id, action, reason, record)

    def _stored_plan(
        self, planned: PlannedPart, dag: StoredDag, report: DagReport
    ) -> StoredPlan | None:
        assert dag.author
        deployment, order = planned.problem.deployment, planned.plan.order
        operators = planned.problem.profile.operators_of[
            deployment.dag_index[report.dag_id]
        ].tolist()
        names = {
            at: name
            for at in operators
            if (name := deployment.operators[at].task_id) in dag.author.tasks
        }
        pairs = sorted((names[a], names[b]) for a, b in order.edges.tolist() if a in names)
        weights = {name: int(order.weights[at]) for at, name in names.items()}
        if weights == dag.author.effective_weights and not pairs:
            return None
        edges = Edges.of(pairs, tags.digest(str(self._request.now), 6))
        for known in (dag.live_edges, dag.plan.edges if dag.plan else edges):
            edges = known if sorted(known.pairs) == sorted(edges.pairs) else edges
        others = (planned.plan.fallback or planned.plan.candidate).order.weights
        fallback = keyed({name: int(others[at]) for at, name in names.items()}) if pairs else None
        forecast = report.forecast
        predicted = [forecast.before.median, forecast.after.median] if forecast else None
        return StoredPlan(keyed(weights), round(self._request.now, 3), edges, fallback, predicted)


def _without_a_plan_of_its_own(forecast: Forecast) -> str:
    saved, others = forecast.before.median - forecast.after.median, forecast.yielding
    cause = "other DAGs' plans do that"
    if others and saved > 0:
        cause = f"{listed(others)} yield{'s' * (len(others) == 1)} to it"
    ends = f"it ends {clock(abs(saved))} {'sooner' if saved >= 0 else 'later'} (simulated)"
    return f"{ends}. Its weights are unchanged; {cause}"


def _kept(old: StoredPlan, new: StoredPlan) -> StoredPlan:
    """A forecast stays as it was made, so that runs can be set against it, until it is well out."""
    predicted = new.predicted
    if (
        old.predicted
        and predicted
        and abs(predicted[1] / max(old.predicted[1], 1e-9) - 1) <= _FORECAST_DRIFT
    ):
        predicted = old.predicted
    fallback = old.fallback_weights and {
        key: old.fallback_weights.get(key, weight) for key, weight in new.weights.items()
    }
    return replace(new, created=old.created, predicted=predicted, fallback_weights=fallback)
