"""Works out a plan's forecast: run times, timelines and the reasons for each change."""

from dataclasses import dataclass, replace

import numpy as np

from airflow_edgesched.clock import clock
from airflow_edgesched.forecast import figures as parts
from airflow_edgesched.forecast.bottlenecks import limit_of, more_slots, short_resources
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.plan import Plan
from airflow_edgesched.planning.scenarios import Sampler, Trials, levels
from airflow_edgesched.scheduling.bounds import critical_path
from airflow_edgesched.scheduling.compiled import Bools, Floats, Ints
from airflow_edgesched.scheduling.graph import path_to_leaf
from airflow_edgesched.scheduling.orders import present_weights
from airflow_edgesched.scheduling.simulator import NO_EDGES, Schedule, simulate
from airflow_edgesched.scheduling.workload import Workload

_WHAT_IF_SCENARIOS = 16


@dataclass(frozen=True)
class Subject:
    """The part of a workload that a forecast is about."""

    tasks: Bools
    prefix: str = ""
    offset: float = 0.0
    closing_seconds: float = 0.0
    """From the last task's end until the run counts as finished."""


class Explainer:
    def __init__(self, workload: Workload, plan: Plan, limits: Limits, noise: float) -> None:
        self._workload, self._plan, self._limits = workload, plan, limits
        random = np.random.default_rng(1)
        durations = Sampler(workload, noise).draw(
            random, int(np.clip(200_000 // len(workload), 8, 128))
        )
        self._trials = Trials.of(workload, durations, limits.operator, random)
        self._present = present_weights(workload)
        self._before = self._finishes(workload, self._present, NO_EDGES, len(durations))
        self._after = self._finishes(
            workload, plan.setting.weights, plan.setting.edges, len(durations)
        )

    def forecast(self, subject: Subject) -> parts.Forecast:
        workload, setting, own = self._workload, self._plan.setting, subject.tasks
        before, after = (_ends(finishes, subject) for finishes in (self._before, self._after))
        old, new = (
            self._typical(self._present, NO_EDGES),
            self._typical(setting.weights, setting.edges),
        )
        path = critical_path(replace(workload, background=~own))
        critical = set(path)

        def label(name: str) -> str:
            return name.removeprefix(subject.prefix)

        def run_time(variant: Workload) -> float:
            finishes = self._finishes(variant, setting.weights, setting.edges, _WHAT_IF_SCENARIOS)
            return float(_ends(finishes, subject).mean())

        short = {
            pool: label(workload.pools[pool]) for pool in short_resources(workload, own, old, new)
        }
        offers = more_slots(workload, short, run_time)
        path_seconds = workload.release[path[0]] - subject.offset + workload.durations[path].sum()

        def bar(row: int) -> parts.Bar:
            return parts.Bar(
                id=label(workload.ids[row]),
                seconds=round(workload.durations[row], 3),
                before=round(old.starts[row] - subject.offset, 3),
                after=round(new.starts[row] - subject.offset, 3),
                demand={
                    short[p]: workload.demand[row, p] for p in short if workload.demand[row, p]
                },
                critical=row in critical,
            )

        return parts.Forecast(
            changed=self._plan.changed,
            before=_spread(before),
            after=_spread(after),
            saved=_spread(before - after),
            critical_path_seconds=path_seconds,
            limit=limit_of(offers, path_seconds, float(after.mean())),
            more_slots=offers,
            capacity={name: workload.capacity[pool] for pool, name in short.items()},
            bars=[bar(row) for row in np.flatnonzero(own).tolist()],
            weights=self._weight_changes(subject, critical, old, new),
            edges=[
                parts.AddedEdge(
                    before=label(workload.ids[a]),
                    after=label(workload.ids[b]),
                    why=_why_edge(old, new, a),
                )
                for a, b in setting.edges.tolist()
                if own[a]
            ],
        )

    def _run(self, workload: Workload, level: Ints, edges: Ints, scenario: int) -> Schedule:
        shuffle = self._trials.shuffles[scenario]
        order = shuffle[np.argsort(level[shuffle], kind="stable")]
        return simulate(workload, order, edges, self._limits.edge_cost)

    def _finishes(self, workload: Workload, weights: Ints, edges: Ints, count: int) -> Floats:
        level, scenarios = levels(workload, weights), enumerate(self._trials.durations[:count])
        return np.array(
            [
                self._run(workload.with_durations(d), level, edges, at).finishes
                for at, d in scenarios
            ]
        )

    def _typical(self, weights: Ints, edges: Ints) -> Schedule:
        """Usual durations, and ties that fall neither well nor badly."""
        level = levels(self._workload, weights)
        runs = [
            self._run(self._workload, level, edges, at) for at in range(min(15, len(self._before)))
        ]
        return sorted(runs, key=lambda run: run.makespan)[len(runs) // 2]

    def _weight_changes(
        self, subject: Subject, critical: set[int], old: Schedule, new: Schedule
    ) -> list[parts.WeightChange]:
        workload, weights = self._workload, self._plan.setting.weights
        tail = path_to_leaf(workload.graph, workload.durations)
        moved = new.starts - old.starts
        changes: dict[str, parts.WeightChange] = {}
        for row in np.lexsort((-np.abs(moved), -tail * (moved < 0))).tolist():
            name = (workload.tasks[row].operator or workload.ids[row]).removeprefix(subject.prefix)
            if not subject.tasks[row] or weights[row] == self._present[row] or name in changes:
                continue
            chain = f"a chain of {clock(tail[row])}"
            if moved[row] < -1e-6:
                cause = "is on the critical path" if row in critical else f"begins {chain}"
                why = f"starts {clock(-moved[row])} sooner: it {cause}"
            elif moved[row] > 1e-6:
                why = f"starts {clock(moved[row])} later: it begins {chain} and can wait"
            else:
                why = "starts as before at usual durations"
            changes[name] = parts.WeightChange(
                task=name, before=self._present[row], after=weights[row], why=why
            )
        return list(changes.values())


def _why_edge(old: Schedule, new: Schedule, before: int) -> str:
    sooner = old.starts[before] - new.starts[before]
    if sooner > 1e-6:
        return f"keeps slots free for the first task, which starts {clock(sooner)} sooner"
    return "keeps the second task out of slots that more urgent work needs"


def _ends(finishes: Floats, subject: Subject) -> Floats:
    return finishes[:, subject.tasks].max(axis=1) - subject.offset + subject.closing_seconds


def _spread(values: Floats) -> parts.Spread:
    p10, median, p90 = np.percentile(values, (10, 50, 90)).round(3).tolist()
    return parts.Spread(p10=p10, median=median, p90=p90)
