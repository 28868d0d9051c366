"""Reads single values from text, and says what is wrong with them."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from typing import Any

from airflow_edgesched.errors import InputError

MAX_SECONDS = 1e12
MAX_WHOLE = 2**31 - 1

_UNITS = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
    }.items()
    for name in names.split()
}
_PART = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)\s*")
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")


def shown(value: Any) -> str:
    """A value as a message may quote it: short, and with control characters escaped."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    return repr(value[:80] + "..." if isinstance(value, str) and len(value) > 80 else value)


def seconds(value: Any, what: str = "duration") -> float:
    """`90`, `"90"`, `90s`, `1h30m` or `1:30:00`."""
    amount = bare_number(value)
    if amount is None and isinstance(value, str) and len(value) < 100:
        amount = _with_units(value.strip().lower())
    if amount is None or math.isnan(amount):
        raise InputError(
            f"{what} {shown(value)} is not a number of seconds or a time such as 90s or 1h30m"
        )
    if amount < 0:
        raise InputError(f"{what} {shown(value)} is negative")
    if amount > MAX_SECONDS:
        raise InputError(f"{what} {shown(value)} is over the limit of {MAX_SECONDS:g} seconds")
    return amount


def whole(value: Any, what: str, signed: bool = False) -> int:
    amount = bare_number(value)
    if amount is None or not amount.is_integer():
        raise InputError(f"{what} must be a whole number, not {shown(value)}")
    if amount < 0 and not signed:
        raise InputError(f"{what} is negative: {shown(value)}")
    if abs(amount) > MAX_WHOLE:
        raise InputError(f"{what} is over the limit of {MAX_WHOLE:,}")
    return int(amount)


def name(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{what} must be a name, not {shown(value)}")
    if not value.isascii():
        try:
            value.encode()
        except UnicodeEncodeError:
            raise InputError(f"{what} {shown(value)} is not valid Unicode") from None
    return value.strip()


def check_keys(keys: Iterable[str], known: Collection[str]) -> None:
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key.strip().lower()[:80], known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"known: {', '.join(known)}"
            raise InputError(f"unknown key {shown(key)}; {hint}")


def nearest(name: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    close = difflib.get_close_matches(name[:250], list(known), n=3, cutoff=0.5)
    if close:
        return f"; did you mean {' or '.join(map(repr, close))}?"
    return f"; it has {', '.join(map(repr, sorted(known)))}" if 0 < len(known) <= 8 else ""


def bare_number(value: Any) -> float | None:
    """Returns the number in `90` or `"90"`, and None for a value that is more than a number."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return None


def _with_units(text: str) -> float | None:
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if clock := _CLOCK.fullmatch(text):
        return sign * sum(float(part) * unit for part, unit in zip(clock.groups(), (3600, 60, 1)))
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in _UNITS for _, unit in parts):
        return None
    return sign * sum(float(amount) * _UNITS[unit] for amount, unit in parts)
