"""Says how many DAGs the plans are expected to make later, and which do so for a deadline."""

from collections.abc import Iterable

from airflow_edgesched.analysis.report import DagReport
from airflow_edgesched.clock import chance, clock

_WORTH_NAMING = 0.05
"""A DAG is named as the likeliest to be later from this chance on."""


def late_dags_in_words(reports: Iterable[DagReport]) -> list[str]:
    """Returns whole sentences, and none if no plan changes anything."""
    forecasts = {dag.dag_id: dag.forecast for dag in reports if dag.forecast}
    if not any(forecast.changed for forecast in forecasts.values()):
        return []
    delays = {d: f.delay_for_deadlines for d, f in forecasts.items() if f.delay_for_deadlines}
    chances = {
        f"the group {forecast.group}" if forecast.group else dag_id: forecast.chance_later
        for dag_id, forecast in forecasts.items()
        if forecast.chance_later is not None and dag_id not in delays
    }
    sentences = []
    if delays:
        named = ", ".join(f"{dag_id} by {clock(delays[dag_id])}" for dag_id in sorted(delays))
        sentences.append(f"So that deadlines are met, the plans delay {named} (simulated).")
    if chances:
        sentences.append(
            f"The number of {'other ' if delays else ''}DAGs to expect later than as written is "
            f"{sum(chances.values()):.1f}, of {len(chances)} (simulated)."
        )
        if chances[likeliest := max(chances, key=lambda d: chances[d])] >= _WORTH_NAMING:
            sentences.append(f"The likeliest is {likeliest}, at {chance(chances[likeliest])}.")
    return sentences
