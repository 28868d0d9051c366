"""The chance that a DAG meets its deadline, and the cause where it often does not."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from airflow_edgesched.analysis.chains import due_time, steps_to_end
from airflow_edgesched.analysis.figures import SAFE_CHANCE, DeadlineForecast, MoreSlots, Step
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.replay import unlimited
from airflow_edgesched.scheduling.simulator import Schedule

_MORE = (1.1, 1.25, 1.5, 2, 3, 5)
_LONGEST_WAITS = 3


class Deadlines:
    def __init__(
        self, outlook: Outlook, order: Order, after: Sequence[Schedule], live: Sequence[Schedule]
    ) -> None:
        self._outlook, self._order, self._after, self._live = outlook, order, after, live
        self._overrun_with = cache(
            lambda name, factor: _overruns(
                outlook, outlook.schedules(order, {name: factor}, outlook.few)
            )
        )

    @cached_property
    def _overruns(self) -> list[Floats]:
        return [
            _overruns(self._outlook, s) for s in (self._outlook.before, self._after, self._live)
        ]

    @cached_property
    def _roomy(self) -> tuple[list[Schedule], Floats]:
        outlook, days = self._outlook, self._outlook.problem.deployment.days
        schedules = [
            outlook.scenarios.schedule(number, self._order, unlimited(days[day]))
            for number, day in zip(outlook.numbers, outlook.days)
        ]
        return schedules, _overruns(outlook, schedules)

    def forecast(self, runs: Ints) -> DeadlineForecast:
        """`runs` are one DAG's places in what `Outlook.times` gives."""
        outlook = self._outlook
        allowed = (
            outlook.before[at].workload.runs[run].deadline
            for at, run in map(outlook.runs.__getitem__, runs)
        )
        before, after, live = (float((overruns[runs] <= 0).mean()) for overruns in self._overruns)
        seconds = float(np.median([*filter(None, allowed)] or [0]))
        found = DeadlineForecast(
            seconds=seconds, chance_before=before, chance_after=after, chance_live=live
        )
        if not found.at_risk:
            return found

        schedules, roomy = self._roomy
        for_slots = (roomy[runs] <= 0).mean() >= SAFE_CHANCE
        if for_slots and (slots := self._enough_slots(runs)):
            return found.model_copy(update={"slots": slots})
        overrun = self._overruns[1] if for_slots else roomy
        missed = runs[overrun[runs] > 0]
        typical = missed[np.argsort(overrun[missed])[len(missed) // 2]]
        free = self._steps(schedules, typical)
        steps = self._steps(self._after, typical) if for_slots else free
        waits = [step for step in steps if step.kind == ("slot" if for_slots else "wait")]
        found.waits = sorted(waits, key=lambda step: step.start - step.end)[:_LONGEST_WAITS]
        found.chain = [] if for_slots else [step for step in steps if step.kind == "work"]
        found.without_queues = free[-1].end if free else 0.0
        return found

    def _enough_slots(self, runs: Ints) -> MoreSlots | None:
        sizes = self._outlook.problem.deployment.sizes
        for factor in _MORE:
            for name, (size, _) in self._outlook.waits.items():
                overrun, size = self._overrun_with(name, factor), sizes.get(name, size)
                seen = runs[runs < len(overrun)]
                if len(seen) and (overrun[seen] <= 0).mean() >= SAFE_CHANCE:
                    more = int(np.ceil(size * factor - 1e-9) - size)
                    return MoreSlots(resource=name, slots=int(size), more=more, saves=0)
        return None

    def _steps(self, schedules: Sequence[Schedule], place: int) -> list[Step]:
        outlook, (scenario, run) = self._outlook, self._outlook.runs[place]
        return steps_to_end(
            outlook.problem.deployment, outlook.days[scenario], schedules[scenario], run
        )


def _overruns(outlook: Outlook, schedules: Sequence[Schedule]) -> Floats:
    """Each run misses its deadline by this many seconds. Below zero, it meets it."""
    allowed = [
        (run.deadline or np.inf) - (due_time(s, at) - run.due if run.deadline_by_clock else 0.0)
        for s in schedules
        for at, run in enumerate(s.workload.runs)
    ]
    return np.nan_to_num(outlook.times(schedules) - allowed, nan=np.inf)
