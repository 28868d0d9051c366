"""The measured side of a DAG's report: its runs, and the time saved since plans began."""

from collections.abc import Sequence
from statistics import mean

from airflow_edgesched.forecast.report import DagReport, ObservedRun, Saved
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.refresh.stored import StoredDag

_MOST_RUNS = 120


def observe(dag: StoredDag, runs: Sequence[RecordedRun]) -> list[ObservedRun]:
    return [
        ObservedRun(
            run_id=run.run.run_id,
            start=round(run.due, 3),
            seconds=round(run.seconds, 3),
            order=dag.order_of(run),
            failed=run.run.state == "failed",
        )
        for run in runs
    ]


def with_runs(
    report: DagReport, runs: Sequence[ObservedRun], earlier: DagReport | None
) -> DagReport:
    """Adds runs to those of the `earlier` report, which may be older than Airflow's history."""
    known = {run.run_id: run for run in runs} | {
        r.run_id: r for r in (earlier.observed if earlier else ())
    }
    observed = sorted(known.values(), key=lambda run: run.start)
    saved = earlier.saved if earlier else None
    if saved:
        affected = [run for run in observed if run.start > saved.since or run.order == "plan"]
        new = [run for run in affected if run.start > saved.counted_until]
        good = [run for run in new if not run.failed or all(r.failed for r in observed)]
        saved = Saved(
            since=saved.since,
            baseline=saved.baseline,
            runs=saved.runs + len(good),
            seconds=saved.seconds + sum(saved.baseline - run.seconds for run in good),
            counted_until=max([saved.counted_until, *(run.start for run in new)]),
        )
    return report.model_copy(update={"observed": observed[-_MOST_RUNS:], "saved": saved})


def with_baseline(report: DagReport, now: float) -> DagReport:
    """Starts the count of time saved, when a plan first affects the DAG."""
    before = [run for run in report.observed if run.order == "author"]
    before = [run for run in before if not run.failed] or before
    if report.saved or not before or not (report.forecast and report.forecast.changed):
        return report
    baseline = mean(run.seconds for run in before)
    return report.model_copy(update={"saved": Saved(since=now, baseline=baseline)})
