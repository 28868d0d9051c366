"""What happened to a DAG: its measured runs, and what the plans gained in them."""

from collections.abc import Sequence
from statistics import median

from airflow_edgesched.analysis.report import DagReport, Gain, ObservedRun
from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.deadlines import deadline_of
from airflow_edgesched.store.record import RanWith

_MOST_RUNS = 120


def allowed_seconds(
    dag: DagStructure, due: float, logical: float | None, usual: float
) -> float | None:
    marks = dag.tags if tags.OPTED_IN in dag.tags else dag.alerts
    return deadline.seconds if (deadline := deadline_of(marks, due, logical, usual)) else None


def observed_run(
    dag: DagStructure, run: RecordedRun, order: RanWith, timed: bool, usual: float
) -> ObservedRun:
    return ObservedRun(
        run_id=run.run.run_id,
        start=round(run.due, 3),
        seconds=round(run.seconds, 3),
        order=order,
        failed=run.run.state == "failed",
        timed=timed,
        deadline=allowed_seconds(dag, run.due, run.run.logical, usual),
    )


def observe(survey: Survey, dag_id: str) -> list[ObservedRun]:
    """A run with its author's weights counts as planned if another DAG's plan ran beside it."""
    found, dag = [], survey.history.dags[dag_id]
    usual = median([run.seconds for run in dag.finished] or [0.0])
    for run in dag.finished:
        order, compared = survey.orders[run], survey.compared.get(run.name)
        order = "plan" if compared or survey.was_ours(run, order) else order
        seen = observed_run(dag.parsed, run, order, survey.kinds[run].is_timed, usual)
        if compared:
            seen.replayed = round(compared.as_written, 3), round(compared.planned, 3)
        found.append(seen)
    return found


def gain_of(runs: Sequence[ObservedRun], so_far: Gain | None = None) -> Gain | None:
    """It adds the runs that it has not counted yet."""
    counted_until = so_far.counted_until if so_far else 0.0
    for run in runs:
        if run.replayed and run.timed and run.start > counted_until:
            so_far = (so_far or Gain()).with_run(run.start, *run.replayed, run.seconds)
    return so_far


def with_runs(
    report: DagReport, runs: Sequence[ObservedRun], earlier: DagReport | None
) -> DagReport:
    """It adds runs to those of the `earlier` report, which may be older than Airflow's history."""
    known = {run.run_id: run for run in earlier.observed} if earlier else {}
    for run in runs:  # After an edit or a rollback, its weights no longer show whose they were.
        was = known[run.run_id].order if run.run_id in known else run.order
        order = was if was == "plan" or run.order == "other" else run.order
        known[run.run_id] = run.model_copy(update={"order": order})
    observed = sorted(known.values(), key=lambda run: run.start)
    gain = gain_of(observed, earlier.gain if earlier else None)
    return report.model_copy(update={"observed": observed[-_MOST_RUNS:], "gain": gain})
