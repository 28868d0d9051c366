"""A DAG's structure as plain data: the same from a live DAG, a serialized one and REST."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

from airflow_edgesched.store import tags
from airflow_edgesched.store.deadlines import is_deadline
from airflow_edgesched.store.preferences import is_preference
from airflow_edgesched.store.task_structure import (
    WEIGHT_RULES,
    TaskStructure,
    seconds_in,
    task_structure,
)
from airflow_edgesched.values import MAX_SECONDS

MAX_WEIGHT = 2**31 - 1
"""Airflow stores weights as int32, and one beyond it stops the scheduler."""
Priority = tuple[int, str]
"""A task's own `priority_weight` and `weight_rule`."""


@dataclass(frozen=True)
class DagStructure:
    dag_id: str
    tasks: Mapping[str, TaskStructure]
    """Sorted by id."""
    tags: frozenset[str] = frozenset()
    max_active_tasks: int = 16
    stops_early: bool = False
    """`fail_fast` or `dagrun_timeout`: which tasks get to run then depends on timing."""
    estimates: Mapping[str, float] = field(default_factory=dict)
    priorities: str = ""
    """The `priority_hash` that the decorator saw."""
    max_active_runs: int = 16
    catchup: bool = True
    """Without it, Airflow skips the runs that fall due while `max_active_runs` allows none."""
    versioned: bool = False
    """Its bundle has versions, so a run keeps the graph that it began with."""
    timeout: float | None = None
    """`dagrun_timeout`."""
    alerts: frozenset[str] = frozenset()
    """Its `DeadlineAlert`s as tags, for a DAG that the decorator has not seen."""
    paused: bool = False
    schedule: str | None = None
    """Crons, separated by `, `; empty for any other timetable that goes by the clock; None for
    the rest."""
    timezone: str = "UTC"
    """That of its timetable, as far as Airflow shows it."""
    next_run: float | None = None
    """Airflow's own answer to when it is next due."""
    shows_default_args: bool = True
    """False where REST failed to give them."""
    bad_default_arg: str | None = None
    """This key of ours holds something that the decorator did not write."""
    draining: bool = False
    """Its runs under way go on, but it gets no new one, and is then paused."""
    team: str | None = None
    version: str | None = field(default=None, compare=False)
    """Airflow's id for this version of the DAG."""

    @property
    def fault(self) -> str | None:
        """Names what looks like a mark of ours on the DAG, and is not valid."""
        with_values = tags.DEADLINE, tags.IMPORTANCE, tags.ALLOWED_DELAY
        for tag in sorted(self.tags):
            if tag.startswith(with_values) and not (is_deadline(tag) or is_preference(tag)):
                return f"its tag {tag!r} is not valid. Remove it, and use the decorator's argument"
        if key := self.bad_default_arg:
            return f"{key!r} in its default_args is not valid. Remove it: the decorator sets it"
        return None

    @property
    def why_it_cannot_run(self) -> str | None:
        if not self.tasks:
            return "it has no tasks"
        if not self.max_active_runs:
            return "its max_active_runs lets no run start"
        return None if self.max_active_tasks else "its max_active_tasks lets no task start"

    @property
    def deadline_marks(self) -> list[str]:
        return sorted(filter(is_deadline, self.tags if tags.OPTED_IN in self.tags else self.alerts))

    @property
    def gets_new_runs(self) -> bool:
        return not (self.paused or self.draining or self.why_it_cannot_run)

    @property
    def shows_sensor_arguments(self) -> bool:
        """Only the decorator sees a sensor's timeout, and REST may be unable to pass it on."""
        return tags.OPTED_IN in self.tags and self.shows_default_args

    @cached_property
    def keys(self) -> dict[str, str]:
        return {task_id: tags.task_key(task_id) for task_id in self.tasks}

    @cached_property
    def usual_priority(self) -> Priority:
        """What `default_args` or a generator gave every task that works, or Airflow's default."""
        working = [task for task in self.tasks.values() if not task.empty]
        return _most_usual(working or self.tasks.values())

    @cached_property
    def own_priorities(self) -> dict[str, Priority]:
        """Of the tasks that differ from that."""
        return self._other_than(self.usual_priority)

    def _other_than(self, usual: Priority) -> dict[str, Priority]:
        found = {task_id: (t.priority_weight, t.weight_rule) for task_id, t in self.tasks.items()}
        return {task_id: priority for task_id, priority in found.items() if priority != usual}

    @cached_property
    def favoured_groups(self) -> dict[str, str]:
        """By task: its outermost TaskGroup in which most tasks share its higher priority."""
        if tags.OPTED_IN in self.tags and not self.priorities:
            return {}  # The decorator saw none, so a cluster policy sets them, and would again.
        sizes, shared = Counter[str](), Counter[tuple[str, Priority | None]]()
        for task_id, task in self.tasks.items():
            for group in _enclosing(task.group):
                sizes[group] += 1
                shared[group, self.own_priorities.get(task_id)] += 1
        found = {}
        for task_id, own in self.own_priorities.items():
            for group in reversed(_enclosing(self.tasks[task_id].group)):
                if own[0] > self.usual_priority[0] and shared[group, own] > max(
                    sizes[group] / 2, 1
                ):
                    found[task_id] = group
        return found

    @cached_property
    def priority_hash(self) -> str:
        """Empty if the author set none. Stored plans hold it, so it must never be made another
        way."""
        usual = _most_usual(self.tasks.values())
        others = self._other_than(usual)
        if usual == (1, "downstream") and not others:
            return ""
        return tags.digest(json.dumps([usual, others]), 12)

    @cached_property
    def fingerprint(self) -> str:
        """Of everything that a plan of format 1 rests on."""
        shape = [(task_id, *task[:5]) for task_id, task in self.tasks.items()]
        return tags.digest(json.dumps([self.dag_id, shape]), 20)

    @cached_property
    def upstream(self) -> dict[str, list[str]]:
        parents: dict[str, list[str]] = {task_id: [] for task_id in self.tasks}
        for task_id, task in self.tasks.items():
            for child in task.downstream:
                parents[child].append(task_id)
        return parents

    def reachable(self, task_ids: Iterable[str], upward: bool = False) -> set[str]:
        """These tasks and all their descendants, or ancestors."""
        found = set(task_ids)
        stack = list(found)
        while stack:
            at = stack.pop()
            for other in self.upstream[at] if upward else self.tasks[at].downstream:
                if other not in found:
                    found.add(other)
                    stack.append(other)
        return found

    @cached_property
    def effective_weights(self) -> dict[str, int]:
        """The weight that Airflow stores on each task's instances."""
        bit = {task_id: 1 << number for number, task_id in enumerate(self.tasks)}
        having: dict[int, int] = {}
        for task_id, task in self.tasks.items():
            having[task.priority_weight] = having.get(task.priority_weight, 0) | bit[task_id]
        order = list(TopologicalSorter(self.upstream).static_order())
        counted = {rule: dict(bit) for rule in WEIGHT_RULES}
        for task_id in order:
            for parent in self.upstream[task_id]:
                counted["upstream"][task_id] |= counted["upstream"][parent]
        for task_id in reversed(order):
            for child in self.tasks[task_id].downstream:
                counted["downstream"][task_id] |= counted["downstream"][child]

        def total(task_id: str, rule: str) -> int:
            tasks = counted.get(rule, bit)[task_id]
            weight = sum(own * (tasks & holders).bit_count() for own, holders in having.items())
            return max(-MAX_WEIGHT - 1, min(weight, MAX_WEIGHT))

        return {task_id: total(task_id, task.weight_rule) for task_id, task in self.tasks.items()}


def _most_usual(tasks: Iterable[TaskStructure]) -> Priority:
    counts = Counter((task.priority_weight, task.weight_rule) for task in tasks)
    default = (1, "downstream")
    return min(counts, key=lambda p: (p[0] != 1, -counts[p], p != default, p), default=default)


def structure_of(dag: Any) -> DagStructure:
    """From a Task SDK DAG or a serialized one: they name these things alike."""
    tasks = {name: task_structure(dag.task_dict[name], dag) for name in sorted(dag.task_dict)}
    return DagStructure(
        dag_id=dag.dag_id,
        tasks=with_sensor_arguments(tasks, dag.default_args),
        tags=frozenset(dag.tags or ()),
        max_active_tasks=max(dag.max_active_tasks, 0),
        stops_early=bool(getattr(dag, "fail_fast", False) or dag.dagrun_timeout),
        max_active_runs=max(dag.max_active_runs, 0),
        catchup=bool(dag.catchup),
        timeout=seconds_in(dag.dagrun_timeout),
        **fields_in(dag.default_args),
    )


def fields_in(default_args: Mapping[str, Any] | None) -> dict[str, Any]:
    """Returns the fields of a `DagStructure` that the decorator has left in `default_args`."""
    priorities = (default_args or {}).get(tags.PRIORITIES, "")
    keys = tags.ESTIMATES, tags.TIMEOUTS, tags.POKE_INTERVALS
    bad = [key for key in keys if _seconds_by_task(default_args, key) is None]
    if not isinstance(priorities, str):
        priorities, bad = "", [*bad, tags.PRIORITIES]
    return {
        "estimates": _seconds_by_task(default_args, tags.ESTIMATES) or {},
        "priorities": priorities,
        "bad_default_arg": min(bad, default=None),
    }


def _seconds_by_task(default_args: Mapping[str, Any] | None, key: str) -> dict[str, Any] | None:
    """Returns None for a value that is not valid."""
    try:
        found = dict(json.loads((default_args or {}).get(key, "[]")))
        valid = all(isinstance(task, str) and 0 <= s <= MAX_SECONDS for task, s in found.items())
    except (TypeError, ValueError, RecursionError):
        return None
    return found if valid else None


def sensor_arguments(dag: DagStructure) -> dict[str, str]:
    """It gives the `default_args` that carry what Airflow drops from sensors when it stores
    them."""
    tasks = dag.tasks.items()
    stated = {
        tags.TIMEOUTS: [(name, t.sensor_timeout) for name, t in tasks if t.sensor_timeout],
        tags.POKE_INTERVALS: [
            (name, t.poke_interval)
            for name, t in tasks
            if (t.sensor or t.waits_for_run) and t.poke_interval is not None
        ],
    }
    return {key: json.dumps(pairs) for key, pairs in stated.items() if pairs}


def with_sensor_arguments(
    tasks: dict[str, TaskStructure], default_args: Mapping[str, Any] | None
) -> dict[str, TaskStructure]:
    """It undoes `sensor_arguments`."""
    tasks = dict(tasks)
    for key, name in ((tags.TIMEOUTS, "sensor_timeout"), (tags.POKE_INTERVALS, "poke_interval")):
        for task_id, seconds in (_seconds_by_task(default_args, key) or {}).items():
            if task_id in tasks:
                tasks[task_id] = tasks[task_id]._replace(**{name: seconds})
    return tasks


def _enclosing(group: str) -> list[str]:
    """A TaskGroup and those around it, the outermost first."""
    parts = group.split(".") if group else []
    return [".".join(parts[: depth + 1]) for depth in range(len(parts))]
