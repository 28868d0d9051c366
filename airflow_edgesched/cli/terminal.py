"""All terminal output. Names come from users, so nothing is read as markup or as an escape."""

import json
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from rich.console import Console
from rich.text import Text

_PIPED_WIDTH, _TEXT_WIDTH, _LABEL_WIDTH = 160, 100, 14


def plain(text: object, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text)), style)


class Terminal:
    def __init__(self) -> None:
        self._out = sys.stdout
        if hasattr(self._out, "reconfigure"):
            self._out.reconfigure(errors="backslashreplace")
        self.errors = Console(file=sys.stderr)

    @cached_property
    def console(self) -> Console:
        return Console(file=self._out, width=None if self._out.isatty() else _PIPED_WIDTH)

    def say(self, text: object = "", style: str = "") -> None:
        self.console.print(plain(text, style), soft_wrap=True)

    def field(self, label: str, text: str, indent: int = 0) -> None:
        """A paragraph with its label in the margin."""
        head = f"{'':<{indent}}{label:<{_LABEL_WIDTH}}"
        for line in textwrap.wrap(
            text,
            _TEXT_WIDTH,
            initial_indent=head,
            subsequent_indent=" " * len(head),
            break_long_words=False,
            break_on_hyphens=False,
        ):
            self.say(line)

    def code(self, text: str) -> None:
        """Its lines are never wrapped, so that they can be copied."""
        for line in text.splitlines():
            self.say(f"{'':<{_LABEL_WIDTH + 2}}{line}")

    def note(self, text: object) -> None:
        """Progress and errors, on standard error."""
        self.errors.print(plain(text), soft_wrap=True)

    def write(self, text: str) -> None:
        print(text, file=self._out, flush=True)

    def json(self, value: Any) -> None:
        self.write(json.dumps(value))

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        from rich.table import Table

        table = Table(box=None, pad_edge=False)
        for header in headers:
            table.add_column(plain(header), overflow="fold")
        for row in rows:
            table.add_row(*map(plain, row))
        self.console.print(table)

    def reader_left(self) -> int:
        """As after `| head`. Python would otherwise complain when it flushes at exit."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self._out.fileno())
        return 141
