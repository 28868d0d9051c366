"""Takes out of a report the names of the DAGs that a viewer may not read, and of their tasks."""

import re
from collections import Counter
from collections.abc import Container, Iterable
from typing import TypeVar

from airflow_edgesched.analysis.expected_ends import ExpectedEnds
from airflow_edgesched.analysis.report import DagReport, Report

OTHER_DAG = "another DAG"
_TASK_CAP = re.compile(r"(max_active_tis_\w+) \(([^@/]+)[@/].*\)")
_Value = TypeVar("_Value")


class Hiding:
    def __init__(self, readable: Container[str], dag_ids: Iterable[str]) -> None:
        self._readable = readable
        hidden = sorted((name for name in dag_ids if name not in readable), key=len, reverse=True)
        self._reads_all = not hidden
        names = "|".join(map(re.escape, hidden)) or "(?!)"
        self._mention = re.compile(rf"(?<![\w.-])(?:{names})(?:[./@][\w.-]*\w)?(?![\w-])")

    def report(self, report: Report) -> Report:
        dags = {name: self.dag(dag) for name, dag in report.dags.items() if name in self._readable}
        used = {name for dag in dags.values() if dag.forecast for name in dag.forecast.load}
        limits = {name: size for name, size in report.limits.items() if name in used}
        plans = [change.model_copy(deep=True) for change in report.plans]
        for change in plans:
            change.dags = {d: outcome for d, outcome in change.dags.items() if d in self._readable}
            for outcome in change.dags.values():
                outcome.change = self._text(outcome.change)
        plans = [change for change in plans if change.dags or self._reads_all]
        # Nobody can say any longer who might read a deleted DAG.
        gains = {
            dag_id: gain
            for dag_id, gain in report.other_gains.items()
            if (dag_id in self._readable if dag_id else self._reads_all)
        }
        update = {"dags": dags, "limits": limits, "plans": plans, "other_gains": gains}
        return report.model_copy(update=update)

    def expected(self, expected: ExpectedEnds | None) -> ExpectedEnds | None:
        if expected is None:
            return None
        runs = [run.model_copy(deep=True) for run in expected.runs if run.dag_id in self._readable]
        for run in runs:
            run.reason, run.to_clear = (
                run.reason and self._text(run.reason),
                self._names(run.to_clear),
            )
            if run.more_slots:
                run.more_slots.resource = self._limit(run.more_slots.resource)
            for blocker in run.waiting_for:
                blocker.name = (self._limit if blocker.kind == "limit" else self._text)(
                    blocker.name
                )
                holders = Counter[str]()
                for dag_id, slots in blocker.holders.items():
                    holders[dag_id if dag_id in self._readable else OTHER_DAG] += slots
                blocker.holders = dict(holders)
        return ExpectedEnds(at=expected.at, runs=runs)

    def _names(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self._text, names)))

    def dag(self, dag: DagReport) -> DagReport:
        dag = dag.model_copy(deep=True)
        dag.reason, dag.notes = self._text(dag.reason), list(map(self._text, dag.notes))
        steps = list(dag.explained.steps) if dag.explained else []
        if forecast := dag.forecast:
            forecast.limit.resource = forecast.limit.resource and self._limit(
                forecast.limit.resource
            )
            forecast.capacity, forecast.waits = map(self._keys, (forecast.capacity, forecast.waits))
            forecast.load = self._keys(forecast.load)
            forecast.yielding = [name for name in forecast.yielding if name in self._readable]
            deadline = forecast.deadline
            needed = deadline.slots if deadline else None
            for sized in filter(None, (*forecast.more_slots, forecast.curve, needed)):
                sized.resource = self._limit(sized.resource)
            for change in forecast.weights:
                change.why = self._text(change.why)
            steps += [*deadline.chain, *deadline.waits] if deadline else []
        for step in steps:
            step.rivals = self._names(step.rivals)
            if step.dag not in self._readable:
                step.dag, step.task = OTHER_DAG, ""
        return dag

    def _text(self, text: str) -> str:
        return self._mention.sub(OTHER_DAG, text)

    def _limit(self, name: str) -> str:
        cap = _TASK_CAP.fullmatch(name)
        return f"{cap[1]} ({OTHER_DAG})" if cap and cap[2] not in self._readable else name

    def _keys(self, by_limit: dict[str, _Value]) -> dict[str, _Value]:
        return {self._limit(name): value for name, value in by_limit.items()}
