"""A table of results, as Markdown and as CSV."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Table:
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""
    plot: Callable[[Path], None] | None = None
    """Draws it into a file."""

    def markdown(self) -> str:
        rows = [self.headers, ["---"] * len(self.headers), *self.rows]
        lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in rows]
        return "\n".join(
            [f"### {self.title}", "", *lines, "", *([self.note, ""] if self.note else [])]
        )

    def csv(self) -> str:
        text = io.StringIO()
        csv.writer(text).writerows([self.headers, *self.rows])
        return text.getvalue()


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)


def percent(share: float, digits: int = 1) -> str:
    return f"{round(share, digits + 2) + 0.0:.{digits}%}"
