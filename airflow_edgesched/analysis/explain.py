"""Splits a joint plan into one forecast for each DAG."""

import numpy as np

from airflow_edgesched.analysis import figures
from airflow_edgesched.analysis.bottlenecks import limit_of, loads_of
from airflow_edgesched.analysis.chains import due_time
from airflow_edgesched.analysis.curve import curves
from airflow_edgesched.analysis.deadlines import Deadlines
from airflow_edgesched.analysis.outlook import Outlook
from airflow_edgesched.analysis.passing import dags_passed
from airflow_edgesched.analysis.report import Grid
from airflow_edgesched.analysis.weight_reasons import WeightReasons
from airflow_edgesched.planning.order import Order
from airflow_edgesched.scheduling.compiled import Floats, Ints
from airflow_edgesched.scheduling.simulator import Schedule, chain_to

_IDLE = 0.1
"""A run shorter than this share of the DAG's long ones found nothing to do, and is left out."""


def forecasts(
    outlook: Outlook, order: Order, grid: Grid | None, in_use: Order | None = None
) -> dict[str, figures.Forecast]:
    """Without a `grid`, they lack what only the pages show."""
    if not outlook.before:
        return {}
    explainer, dags = _Explainer(outlook, order, grid, in_use), outlook.problem.deployment.dags
    return {dags[dag].id: explainer.forecast(dag) for dag in np.unique(outlook.dag_of_run).tolist()}


class _Explainer:
    def __init__(
        self, outlook: Outlook, order: Order, grid: Grid | None, in_use: Order | None
    ) -> None:
        self._outlook, self._order = outlook, order
        self._deployment, self._profile = outlook.problem.deployment, outlook.problem.profile
        self._changed = not order.equals(outlook.written) or bool(self._deployment.former_sizes)
        planned = outlook.schedules(order) if self._changed else outlook.before
        self._after = [
            new if new.makespan < np.inf else old for old, new in zip(outlook.before, planned)
        ]
        live = outlook.before
        if in_use and not in_use.equals(outlook.written):
            live = self._after if in_use.equals(order) else outlook.schedules(in_use)
        self._times = [outlook.times(s) for s in (outlook.before, self._after, live)]
        present = outlook.by_dag(outlook.times(outlook.before[: outlook.few]))
        self._offers = [
            (
                name,
                int(size),
                more,
                present - outlook.by_dag(outlook.what_if(outlook.written, {name: 1 + more / size})),
            )
            for name, (size, _) in outlook.waits.items()
            for more in sorted({-(-int(size) // 4), int(size)})
        ]
        work = [schedule.workload.durations.sum() for schedule in outlook.before]
        usual = int(np.argsort(work)[len(work) * 2 // 3])
        dag_of = self._deployment.dag_of[self._deployment.operator_of[outlook.days[usual]]]
        self._reasons = WeightReasons(self._profile)
        self._for_pages = grid is not None
        self._loads = (
            loads_of(outlook.before[usual], self._after[usual], dag_of, grid) if grid else {}
        )
        self._curves = curves(outlook, order, *self._times[:2]) if grid else {}
        self._deadlines = Deadlines(outlook, order, self._after, live)

    def forecast(self, dag: int) -> figures.Forecast:
        outlook, profile = self._outlook, self._profile
        every = np.flatnonzero(outlook.dag_of_run == dag)
        working = every[self._times[0][every] >= _IDLE * np.percentile(self._times[0][every], 97)]
        before, after, live = (times[working] for times in self._times)
        means = [float(times[every].mean()) for times in self._times]
        # The run that is drawn is the one nearest to both medians, so that a page's figures agree.
        distance = np.abs(before - np.median(before)) + np.abs(after - np.median(after))
        scenario, run = outlook.runs[working[distance.argmin()]]
        old, new = outlook.before[scenario], self._after[scenario]
        operator = self._deployment.operator_of[outlook.days[scenario]]
        waits = {name: round(w[dag], 1) for name, (_, w) in outlook.waits.items() if w[dag]}
        offers = [
            figures.MoreSlots(resource=name, slots=size, more=more, saves=max(saves[dag], 0.0))
            for name, size, more, saves in self._offers
            if name in waits or saves[dag] > 0.01 * before.mean()
        ]
        operators = profile.operators_of[dag]
        edges = self._order.edges[np.isin(self._order.edges[:, 0], operators)]
        moved = (self._order.weights != self._deployment.weights)[operators].any()
        noticeable = abs(after.mean() - before.mean()) > 0.01 * before.mean()
        bars, weights, yielding = (
            self._tasks(old, new, run, operator) if self._for_pages else ([], [], [])
        )
        return figures.Forecast(
            changed=bool(moved or len(edges) or noticeable),
            before=_spread(before, means[0]),
            after=_spread(after, means[1]),
            saved=_spread(before - after, means[0] - means[1]),
            critical_path_seconds=float(min(profile.tail[operators].max(), np.median(after))),
            limit=limit_of(offers, waits, profile.alone[dag], float(before.mean())),
            more_slots=offers,
            capacity={name: outlook.waits[name][0] for name in waits},
            bars=bars,
            weights=weights,
            edges=[self._edge(first, second) for first, second in edges.tolist()],
            runs_a_day=profile.runs_a_day[dag],
            waits=waits,
            load=self._loads.get(dag, {}),
            deadline=self._deadlines.forecast(every) if profile.deadline[dag] < np.inf else None,
            curve=self._curves.get(dag),
            yielding=yielding,
            live=round(float(np.median(np.minimum(live, 1e9))), 3),
        )

    def _tasks(
        self, old: Schedule, new: Schedule, run: int, operator: Ints
    ) -> tuple[list[figures.Bar], list[figures.WeightChange], list[str]]:
        day, weights = new.workload, self._order.weights
        rows = np.flatnonzero(day.run_of == run)
        yielding = dags_passed(self._deployment, weights, operator, (old, new), rows)
        critical = set(chain_to(new, int(rows[new.finishes[rows].argmax()])))
        first, second = due_time(old, run), due_time(new, run)
        starts_sooner = (old.starts - first) - (new.starts - second)
        bars, changes = [], dict[int, figures.WeightChange]()
        moved = (new.finishes[rows] - second) - (old.finishes[rows] - first)
        for row in rows[np.argsort(-np.abs(moved), kind="stable")].tolist():
            task, at = day.tasks[row], int(operator[row])
            if not (task.demand or task.queue or task.waits_for) and day.durations[row] < 5:
                continue
            op, seconds = self._deployment.operators[at], float(day.durations[row])
            bars.append(
                figures.Bar(
                    id=task.id.removeprefix(f"{task.run}/"),
                    seconds=round(seconds, 2),
                    before=round(old.finishes[row] - seconds - first, 2),
                    after=round(new.finishes[row] - seconds - second, 2),
                    demand={},
                    critical=row in critical,
                )
            )
            if weights[at] != op.weight and at not in changes:
                changes[at] = figures.WeightChange(
                    task=op.task_id,
                    before=op.weight,
                    after=weights[at],
                    why=self._reasons.why(at, starts_sooner[row], row in critical),
                )
        return bars, list(changes.values()), yielding

    def _edge(self, first: int, second: int) -> figures.AddedEdge:
        before, after = (self._deployment.operators[at].task_id for at in (first, second))
        why = "It keeps the second task out of slots that more urgent work needs."
        return figures.AddedEdge(before=before, after=after, why=why)


def _spread(values: Floats, mean: float) -> figures.Spread:
    p10, median, p90 = np.percentile(values, (10, 50, 90)).round(3).tolist()
    return figures.Spread(p10=p10, median=median, p90=p90, mean=round(mean, 3))
