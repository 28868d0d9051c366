"""A DAG's structure as plain data: the same from a live DAG, a serialized one and REST."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

from airflow_edgesched.store import tags

WEIGHT_RULES = ("downstream", "upstream", "absolute")
MAX_WEIGHT = 2**31 - 1
"""Airflow stores weights as int32, and one beyond it stops the scheduler."""
Priority = tuple[int, str]
"""A task's own `priority_weight` and `weight_rule`."""

_WAITING_CLASS = re.compile("Sensor|Wait|Poll")
_WAITING_NAME = re.compile(r"(^|[_.\-])(a?wait|poll|sens(e|or)|until)", re.IGNORECASE)


class TaskStructure(NamedTuple):
    downstream: tuple[str, ...] = ()
    pool: str = "default_pool"
    pool_slots: int = 1
    priority_weight: int = 1
    weight_rule: str = "downstream"
    trigger_rule: str = "all_success"
    cap: int | None = None
    """The most instances of it that may run at once, in all runs."""
    cap_per_run: int | None = None
    mapped: bool = False
    mapped_group: str | None = None
    empty: bool = False
    sensor: bool = False
    can_skip: bool = False
    setup_or_teardown: bool = False
    tied_to_other_runs: bool = False
    """It waits on an earlier run, or exists only between dates of its own."""
    operator: str = ""
    rescheduled: bool | None = False
    """It is a sensor that gives up its slot between pokes. None where REST does not say."""
    awaited_dag: str | None = None
    awaited_tasks: tuple[str, ...] = ()
    """An id that ends with a dot is a task group. With none, it waits for the whole run."""
    triggered_dag: str | None = None
    waits_for_run: bool = False

    def may_wait(self, task_id: str) -> bool:
        """By what it declares, and by what it is called: a plain polling loop declares nothing."""
        named = _WAITING_CLASS.search(self.operator) or _WAITING_NAME.search(task_id)
        return bool(self.sensor or self.waits_for_run or named)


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
    versioned: bool = False
    """Its bundle has versions, so a run keeps the graph that it began with."""

    @cached_property
    def keys(self) -> dict[str, str]:
        return {task_id: tags.task_key(task_id) for task_id in self.tasks}

    @cached_property
    def usual_priority(self) -> Priority:
        """What `default_args` gave every task, or Airflow's default."""
        counts = Counter((task.priority_weight, task.weight_rule) for task in self.tasks.values())
        default = (1, "downstream")
        return min(counts, key=lambda p: (p[0] != 1, -counts[p], p != default, p), default=default)

    @cached_property
    def own_priorities(self) -> dict[str, Priority]:
        """Of the tasks that the author singled out."""
        found = {task_id: (t.priority_weight, t.weight_rule) for task_id, t in self.tasks.items()}
        return {task_id: own for task_id, own in found.items() if own != self.usual_priority}

    @cached_property
    def priority_hash(self) -> str:
        """Empty if the author set none."""
        if self.usual_priority == (1, "downstream") and not self.own_priorities:
            return ""
        return tags.digest(json.dumps([self.usual_priority, self.own_priorities]), 12)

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


def structure_of(dag: Any) -> DagStructure:
    """From a Task SDK DAG or a serialized one: they name these things alike."""
    return DagStructure(
        dag_id=dag.dag_id,
        tasks={
            task_id: _task_structure(dag.task_dict[task_id], dag)
            for task_id in sorted(dag.task_dict)
        },
        tags=frozenset(dag.tags or ()),
        max_active_tasks=dag.max_active_tasks,
        stops_early=bool(getattr(dag, "fail_fast", False) or dag.dagrun_timeout),
        estimates=estimates_in(dag.default_args),
        priorities=(dag.default_args or {}).get(tags.PRIORITIES, ""),
        max_active_runs=dag.max_active_runs,
    )


def estimates_in(default_args: Mapping[str, Any] | None) -> dict[str, float]:
    return dict(json.loads((default_args or {}).get(tags.ESTIMATES, "[]")))


def _task_structure(task: Any, dag: Any) -> TaskStructure:
    group = task.get_closest_mapped_task_group()
    own_dates = task.start_date not in (None, dag.start_date) or task.end_date not in (
        None,
        dag.end_date,
    )
    return TaskStructure(
        downstream=tuple(sorted(task.downstream_task_ids)),
        pool=task.pool or "default_pool",
        pool_slots=int(task.pool_slots),
        priority_weight=int(task.priority_weight),
        weight_rule=rule_name(task.weight_rule),
        trigger_rule=getattr(task.trigger_rule, "value", task.trigger_rule),
        cap=task.max_active_tis_per_dag or None,
        cap_per_run=task.max_active_tis_per_dagrun or None,
        mapped=bool(task.is_mapped),
        mapped_group=group.group_id if group else None,
        empty=bool(task.inherits_from_empty_operator),
        sensor=bool(getattr(task, "_is_sensor", False)) or looks_like_sensor(task.task_type),
        can_skip=bool(task.inherits_from_skipmixin) or hasattr(task, "skip_all_except"),
        setup_or_teardown=bool(task.is_setup or task.is_teardown),
        tied_to_other_runs=bool(task.depends_on_past or task.wait_for_downstream or own_dates),
        operator=task.task_type,
        rescheduled=getattr(task, "reschedule", False) is True,
        **links_in(lambda name: getattr(task, name, None)),
    )


def links_in(argument: Callable[[str], Any]) -> dict[str, Any]:
    """From the arguments of an ExternalTaskSensor or a TriggerDagRunOperator."""

    def text(name: str) -> str | None:
        return value if isinstance(value := argument(name), str) and "{{" not in value else None

    if triggered := text("trigger_dag_id"):
        return {
            "triggered_dag": triggered,
            "waits_for_run": argument("wait_for_completion") is True,
        }
    # An ExternalTaskMarker names a DAG too, but waits for nothing.
    if not text("external_dag_id") or argument("recursion_depth"):
        return {}
    several, group = argument("external_task_ids"), text("external_task_group_id")
    tasks = several if isinstance(several, list | tuple) else [text("external_task_id")]
    awaited = [task for task in tasks if isinstance(task, str)] + [f"{group}."] * bool(group)
    return {"awaited_dag": text("external_dag_id"), "awaited_tasks": tuple(awaited)}


def looks_like_sensor(class_name: str) -> bool:
    return "Sensor" in class_name


def rule_name(rule: Any) -> str:
    """Airflow has a rule as text, an enum or a strategy object, by version and by operator."""
    if isinstance(rule, str):
        name = getattr(rule, "value", rule)
    else:
        name = type(rule).__name__.removesuffix("PriorityWeightStrategy").lstrip("_").lower()
        name = name if type(rule).__module__.startswith("airflow.") else "custom"
    return name if name in WEIGHT_RULES else "custom"
