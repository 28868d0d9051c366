"""The geometry of the page's charts. Widths are percentages, so text keeps its size."""

import heapq
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from airflow_edgesched.forecast.figures import Bar, Forecast
from airflow_edgesched.refresh.view import ObservedRun

_TICK_STEPS = (0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600)
_TIMELINE_HEIGHT = 260
_LABELLED_ROW = 15
_MOST_BARS = 6000


@dataclass(frozen=True)
class Axis:
    end: float

    def at(self, seconds: float) -> float:
        """From 0 to 100."""
        return round(100 * seconds / self.end, 3)

    def ticks(self, most: int = 8) -> list[tuple[float, str]]:
        step = next(
            (s for s in _TICK_STEPS if self.end / s <= most),
            86400 * (1 + self.end // 86400 // most),
        )
        unit, name = (3600, "h") if step >= 3600 else (60, "m") if step >= 60 else (1, "s")
        times = [step * number for number in range(int(self.end * 0.97 / step) + 1)]
        return [(self.at(time), f"{time / unit:g}{name}") for time in times]


class Box(NamedTuple):
    bar: Bar
    start: float
    row: int


class Timeline(NamedTuple):
    boxes: list[Box]
    end: float
    row_height: float
    height: float

    @property
    def labelled(self) -> bool:
        return self.row_height >= _LABELLED_ROW


def time_axis(forecast: Forecast) -> Axis:
    return Axis(
        1.01 * max(max(bar.before, bar.after) + bar.seconds for bar in forecast.bars) or 1.0
    )


def timeline(forecast: Forecast, when: str) -> Timeline:
    """Tasks that do not overlap share a row, so the height follows concurrency."""
    longest = sorted(forecast.bars, key=lambda bar: (not bar.critical, -bar.seconds))[:_MOST_BARS]
    boxes, rows = [], 0
    busy: list[tuple[float, int]] = []
    free: list[int] = []
    for bar in sorted(longest, key=lambda bar: getattr(bar, when)):
        start = getattr(bar, when)
        while busy and busy[0][0] <= start + 2e-3:  # Times are rounded to the millisecond.
            heapq.heappush(free, heapq.heappop(busy)[1])
        row = heapq.heappop(free) if free else rows
        rows = max(rows, row + 1)
        heapq.heappush(busy, (start + bar.seconds, row))
        boxes.append(Box(bar, start, row))
    row_height = min(24.0, _TIMELINE_HEIGHT / rows)
    end = max(getattr(bar, when) + bar.seconds for bar in forecast.bars)
    # The critical path is drawn last, so that it stays visible among thousands.
    return Timeline(
        sorted(boxes, key=lambda box: box.bar.critical), end, row_height, rows * row_height
    )


def use_over_time(forecast: Forecast, resource: str, when: str, axis: Axis) -> str:
    """An SVG path in a 100 by 100 box, whose top is the resource's capacity."""
    changes: dict[float, float] = {}
    for bar in forecast.bars:
        if slots := bar.demand.get(resource):
            for time, change in (
                (getattr(bar, when), slots),
                (getattr(bar, when) + bar.seconds, -slots),
            ):
                place = round(axis.at(time), 1)
                changes[place] = changes.get(place, 0) + change
    path, used = ["M0 100"], 0.0
    for place in sorted(changes):
        used += changes[place]
        path.append(f"H{place}V{max(100 - 100 * used / forecast.capacity[resource], 0):.1f}")
    return "".join(path)


def run_axis(observed: list[ObservedRun], forecast: Forecast | None) -> Axis:
    predicted = [forecast.before.p90, forecast.after.p90] if forecast else []
    return Axis(1.12 * max([run.seconds for run in observed] + predicted) or 1.0)


def started(run: ObservedRun) -> str:
    return f"{datetime.fromtimestamp(run.start, UTC):%Y-%m-%d %H:%M} UTC"
