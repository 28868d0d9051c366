"""How a command is declared. One declaration serves argparse and Airflow's own CLI."""

import math
import re
from argparse import ArgumentTypeError, Namespace
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import time
from importlib import import_module
from typing import Any, NamedTuple

from airflow_edgesched import values
from airflow_edgesched.errors import EdgeschedError, InputError
from airflow_edgesched.garbage import seldom_collected


class Argument(NamedTuple):
    flags: tuple[str, ...]
    options: dict[str, Any]


def argument(*flags: str, **options: Any) -> Argument:
    return Argument(flags, options)


def switch(flag: str, help: str) -> Argument:
    return argument(flag, action="store_true", help=help)


def seconds(text: str) -> float:
    try:
        return values.seconds(text, "the time")
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def count(text: str) -> int:
    if not (text.isascii() and text.isdigit()) or math.isinf(float(text)):
        raise ArgumentTypeError(f"{text!r} is not a whole number of zero or more")
    return int(text)


def slots(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 7 and int(text)):
        raise ArgumentTypeError(f"{text!r} is not a number of slots from 1 to 999999")
    return int(text)


def named_slots(text: str) -> tuple[str, int]:
    name, size = _pair(text, "NAME=SLOTS")
    return name, slots(size)


def named_time(text: str) -> tuple[str, time]:
    name, clock = _pair(text, "DAG_ID=HH:MM")
    if not (found := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])", clock)):
        raise ArgumentTypeError(f"{clock!r} is not a time of day, such as 02:30")
    return name, time(int(found[1]), int(found[2]))


def _pair(text: str, form: str) -> tuple[str, str]:
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise ArgumentTypeError(f"{text!r} is not of the form {form}")
    return name.strip(), value.strip()


def by_name(pairs: list[tuple[str, Any]] | None, flag: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs or ():
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name!r} two values")
    return found


@dataclass(frozen=True)
class Command:
    name: str
    help: str
    handler: str
    """`module:function`, imported only when it runs. It takes the arguments and a `Terminal`."""
    arguments: tuple[Argument, ...] = ()
    extra: str | None = None
    """The optional dependencies that it needs."""

    def run(self, arguments: Namespace) -> int:
        from airflow_edgesched.cli.terminal import Terminal

        terminal = Terminal()
        module, function = self.handler.split(":")
        try:
            # Airflow logs to standard output, which is for results only.
            with redirect_stdout(terminal.errors.file), seldom_collected():
                return getattr(import_module(module), function)(arguments, terminal) or 0
        except EdgeschedError as error:
            terminal.note(f"edgesched: {error}")
            return error.exit_code
        except ModuleNotFoundError as error:
            if self.extra is None:
                raise
            terminal.note(f"edgesched: {error.name} is missing; install the [{self.extra}] extra")
            return 1
        except KeyboardInterrupt:
            terminal.note("edgesched: interrupted")
            return 130
        except BrokenPipeError:
            return terminal.reader_left()
