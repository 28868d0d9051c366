"""Durations and counts as people read them. `report/templates/common.js` writes times alike."""

from collections.abc import Sequence
from datetime import UTC, datetime


def clock(seconds: float) -> str:
    """`8.4 s`, `42 s`, `12 min 5 s` or `3 h 20 min`."""
    if seconds <= -0.05:
        return f"-{clock(-seconds)}"
    if seconds < 99.5:
        return f"{abs(seconds):.{1 if 0.05 <= seconds < 9.95 else 0}f} s"
    if (whole := round(seconds)) < 3600:
        return _in_two_units(whole, "min", "s")
    return _in_two_units(round(seconds / 60), "h", "min")


def _in_two_units(count: int, large: str, small: str) -> str:
    return f"{count // 60} {large}" + f" {count % 60} {small}" * bool(count % 60)


def change(before: float, after: float) -> str:
    """`12% shorter`, `4% longer` or `no change`."""
    percent = round(100 * (after / before - 1)) if before else 0
    return f"{abs(percent)}% {'longer' if percent > 0 else 'shorter'}" if percent else "no change"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def slots_of(pool_size: int) -> str:
    return "unlimited slots" if pool_size < 0 else counted(pool_size, "slot")


def listed(names: Sequence[str], most: int = 5) -> str:
    """`a`, `a and b`, or `a, b and 3 more`."""
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def moment(epoch: float, with_date: bool = True) -> str:
    return (
        f"{datetime.fromtimestamp(epoch, UTC):{'%Y-%m-%d %H:%M' if with_date else '%H:%M:%S'}} UTC"
    )


def chance(share: float) -> str:
    """A simulation cannot show that anything is impossible or certain."""
    return "under 1%" if share < 0.005 else "over 99%" if share > 0.995 else f"{share:.0%}"
