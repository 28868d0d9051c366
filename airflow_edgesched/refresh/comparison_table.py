"""Each DAG as written, under the live plans and under the proposed ones, for a person to judge."""

from collections.abc import Iterable

from airflow_edgesched.analysis.figures import Forecast
from airflow_edgesched.clock import clock
from airflow_edgesched.refresh.decide import Decision

HEADERS = "DAG", "as written", "live", "proposed"


def comparison_rows(decisions: Iterable[Decision]) -> list[list[str]]:
    """Each cell has a median run time, and the chance of the deadline if there is one."""
    rows = []
    for report in filter(None, (decision.report for decision in decisions)):
        if forecast := report.forecast:
            cells = (
                clock(seconds) + ("" if chance is None else f", in time {chance:.0%}")
                for seconds, chance in times_and_chances(forecast).values()
            )
            rows.append([report.dag_id, *cells])
    return sorted(rows)


def times_and_chances(forecast: Forecast) -> dict[str, tuple[float, float | None]]:
    deadline = forecast.deadline
    return {
        "as_written": (forecast.before.median, deadline.chance_before if deadline else None),
        "live": (
            forecast.live or forecast.before.median,
            deadline.chance_live if deadline else None,
        ),
        "proposed": (forecast.after.median, deadline.chance_after if deadline else None),
    }
