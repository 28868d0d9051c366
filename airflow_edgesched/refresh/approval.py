"""The text that a person reads before approving new plans. Airflow shows it as Markdown."""

import re
from collections.abc import Sequence

from airflow_edgesched.clock import counted
from airflow_edgesched.refresh.comparison_table import HEADERS, comparison_rows
from airflow_edgesched.refresh.decide import Decision

_MOST_BYTES = 60_000
"""On MySQL, the body of a required action has 65,535 bytes."""
_MARKUP = re.compile(r"[\\`*\[\]<>|&~#!$@]|(?<![^\W_])_|_(?![^\W_])|(?<=www)\.|:(?=//)")


def approval_text(decisions: Sequence[Decision], changing: Sequence[Decision]) -> str:
    """The DAGs whose plans would change come first, and the rest are left off if room runs out."""
    reasons = {decision.dag_id: decision.reason for decision in changing}
    rows = {dag_id: [dag_id, "", "", ""] for dag_id in reasons}
    rows |= {row[0]: row for row in comparison_rows(decisions)}
    lines = [
        f"{counted(len(changing), 'DAG')} would change. The times are medians, and simulated.",
        "",
        _line([*HEADERS, "why"]),
        _line(["---"] * (len(HEADERS) + 1)),
    ]
    size = sum(map(len, lines))
    for shown, dag_id in enumerate(sorted(rows, key=lambda own: (own not in reasons, own))):
        line = _line([*map(_as_text, [*rows[dag_id], reasons.get(dag_id, "no change")])])
        if (size := size + len(line.encode()) + 1) > _MOST_BYTES:
            rest = counted(len(rows) - shown, "more DAG")
            lines += ["", f"There is no room for {rest}. `edgesched refresh --dry-run` lists all."]
            break
        lines.append(line)
    return "\n".join(lines)


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _as_text(text: str) -> str:
    """Names come from users, so none of their characters may be read as Markdown."""
    return _MARKUP.sub(lambda found: f"\\{found[0]}", " ".join(text.split()))
