"""Each DAG as written, under the live plans and under the proposed ones, for a person to judge."""

from collections.abc import Iterable
from typing import NamedTuple

from airflow_edgesched.clock import chance, clock
from airflow_edgesched.refresh.decide import Decision

HEADERS = "DAG", "as written", "live", "proposed", "chance later"


class Figures(NamedTuple):
    seconds: float
    chance: float | None
    met: str | None = None
    """So many runs met the deadline. The chance is then their share, and is not simulated."""

    def __str__(self) -> str:
        if self.met:
            return f"{clock(self.seconds)}, in time {self.met} (measured)"
        return clock(self.seconds) + ("" if self.chance is None else f", in time {self.chance:.0%}")


def comparison_rows(decisions: Iterable[Decision]) -> list[list[str]]:
    """Each order has a median run time, and the chance of the deadline if there is one."""
    rows = []
    for decision in decisions:
        if columns := times_and_chances(decision):
            later = decision.report.chance_later if decision.report else None
            cells = [*map(str, columns.values()), "" if later is None else chance(later)]
            rows.append([decision.dag_id, *cells])
    return sorted(rows)


def times_and_chances(decision: Decision) -> dict[str, Figures]:
    if not (forecast := decision.report and decision.report.forecast):
        return {}
    deadline, live = forecast.deadline, forecast.live or forecast.before.median
    seconds = forecast.before.median, live, forecast.after.median
    chances: tuple[float | None, ...] = (None, None, None)
    if deadline:
        chances = deadline.chance_before, deadline.chance_live, deadline.chance_after
    columns = dict(zip(("as_written", "live", "proposed"), map(Figures, seconds, chances)))
    if (met := decision.met_lately) is None:
        return columns
    # A column with the figures of the live order is that order, and is refuted with it.
    measured = Figures(live, met.met / (met.met + met.missed), met.deadlines)
    return {name: measured if own == columns["live"] else own for name, own in columns.items()}
