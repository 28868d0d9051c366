"""Renews the stored forecast, and finds what a person should hear of it."""

from typing import NamedTuple

from airflow_edgesched.airflow_io.source import Source
from airflow_edgesched.analysis.active.forecast import forecast
from airflow_edgesched.analysis.expected_ends import FORECAST_KEY, ExpectedRun, stored_forecast
from airflow_edgesched.clock import listed, moment
from airflow_edgesched.monitor import metrics
from airflow_edgesched.refresh.changes import store_forecast


class News(NamedTuple):
    event: str
    message: str
    dag_ids: list[str]


def renew_forecast(source: Source) -> list[News]:
    """It returns each warning once for a run, and once for all the runs of a deadlock."""
    earlier, expected = (
        stored_forecast(source.read_variables(FORECAST_KEY)),
        forecast(source, print),
    )
    sent, news = set(earlier.warned if earlier else ()), list[News]()

    def is_new(event: str, run: ExpectedRun, holds: bool) -> bool:
        key = f"{event} {run.dag_id} {run.run_id}"
        expected.warned += [key] * (holds or key in sent)
        return holds and key not in sent

    if stuck := [run for run in expected.runs if is_new("deadlock", run, bool(run.to_clear))]:
        dag_ids = sorted({run.dag_id for run in stuck})
        news.append(News("deadlock", f"{listed(dag_ids)} cannot end. {stuck[0].cause}", dag_ids))
    for run in expected.runs:
        if is_new("miss", run, run.will_likely_miss) and run.end and run.deadline:
            message = (
                f"{run.dag_id} ({run.run_id}) will likely miss its deadline of "
                f"{moment(run.deadline, False)}. It is expected to end at "
                f"{moment(run.end.median, False)} (simulated). {run.cause}"
            )
            news.append(News("deadline_likely_missed", message, [run.dag_id]))
    store_forecast(source, expected.variables(), FORECAST_KEY)
    metrics.emit(
        {"runs_at_risk": sum(r.will_likely_miss or bool(r.to_clear) for r in expected.runs)}
    )
    return news
