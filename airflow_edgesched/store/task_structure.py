"""A task as plain data, and how it is read from an operator."""

import re
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cache
from itertools import product
from typing import Any, NamedTuple

WEIGHT_RULES = ("downstream", "upstream", "absolute")
UNKNOWN_DAG = "{{ }}"
"""Stands for a DAG id that is a template, or differs between mapped instances."""

_WORD = re.compile("[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_WAITING_WORD = re.compile("a?wait(s|ing|er|for)?|poll(s|ing|er)?|sense|sensor|until")
_UNREADABLE = object()
_LONGEST_TIMEOUT = 7 * 86_400
"""Airflow's default for a sensor, which no order comes near."""


AWAITED_DAG_ARGUMENTS = "external_dag_id", "composer_external_dag_id", "composer_dag_id"
"""Airflow's own sensors and those for MWAA have the first, and those for Composer the others."""
DEFAULT_POKE_INTERVAL = 60.0

Awaited = tuple[str | None, tuple[str, ...]]
"""It is a DAG id and task ids, as in `awaited_dag` and `awaited_tasks`."""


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
    group: str = ""
    """The id of its TaskGroup."""
    depends_on_past: bool = False
    wait_for_downstream: bool = False
    execution_timeout: float | None = None
    sensor_timeout: float | None = None
    poke_interval: float | None = None
    """It is None for the default. Airflow stores it only for a mapped task."""
    awaited_by_index: tuple[Awaited, ...] = ()
    """Each instance of a mapped sensor waits for its own entry."""

    def may_wait(self, task_id: str) -> bool:
        """By what it declares, and by what it is called: a plain polling loop declares nothing."""
        words = words_in(self.operator) + words_in(task_id)
        return self.sensor or self.waits_for_run or any(map(_WAITING_WORD.fullmatch, words))

    @property
    def wait_timeout(self) -> float | None:
        """For a task that waits. `execution_timeout` starts again at each rescheduled poke."""
        limits = self.sensor_timeout, None if self.rescheduled else self.execution_timeout
        return min(filter(None, limits), default=None)


def words_in(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def task_structure(task: Any, dag: Any) -> TaskStructure:
    """From a Task SDK operator or a serialized one, plain or mapped."""
    group, argument = task.get_closest_mapped_task_group(), _arguments_of(task)
    dates = (task.start_date, dag.start_date), (task.end_date, dag.end_date)
    own_dates = any(own not in (None, usual) for own, usual in dates)
    sensor = bool(getattr(task, "_is_sensor", False)) or looks_like_sensor(task.task_type)
    timeout = seconds_in(argument("timeout")) if sensor else None
    interval = seconds_in(argument("poke_interval"))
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
        sensor=sensor,
        can_skip=bool(task.inherits_from_skipmixin) or hasattr(task, "skip_all_except"),
        setup_or_teardown=bool(task.is_setup or task.is_teardown),
        tied_to_other_runs=bool(task.depends_on_past or task.wait_for_downstream or own_dates),
        operator=task.task_type,
        rescheduled=argument("reschedule") is True or (sensor and argument("mode") == "reschedule"),
        group=getattr(task.task_group, "group_id", None) or "",
        depends_on_past=bool(task.depends_on_past or task.wait_for_downstream),
        wait_for_downstream=bool(task.wait_for_downstream),
        execution_timeout=seconds_in(task.execution_timeout),
        sensor_timeout=timeout if timeout and timeout < _LONGEST_TIMEOUT else None,
        poke_interval=None if interval == DEFAULT_POKE_INTERVAL else interval,
        **(links_of_instances(_instances_of(task)) or links_in(argument)),
    )


def _arguments_of(task: Any) -> Callable[[str], Any]:
    if not task.is_mapped:
        return lambda name: getattr(task, name, None)
    expanded = getattr(getattr(task, "expand_input", None), "value", {})
    is_link = "TriggerDagRun" in task.task_type

    def argument(name: str) -> Any:
        if name in task.partial_kwargs:
            return task.partial_kwargs[name]
        # With `expand_kwargs`, any argument may differ between the instances.
        varies = name in expanded if isinstance(expanded, dict) else is_link
        return _UNREADABLE if varies else None

    return argument


def _instances_of(task: Any) -> list[Callable[[str], Any]]:
    """It gives each instance's arguments, for a sensor that is expanded over plain lists."""
    expanded = getattr(getattr(task, "expand_input", None), "value", None)
    if not task.is_mapped or "external_dag_id" not in (task.template_fields or ()):
        return []
    if isinstance(expanded, dict) and all(isinstance(v, list | tuple) for v in expanded.values()):
        expanded = [dict(zip(expanded, values)) for values in product(*expanded.values())]
    if not isinstance(expanded, list) or not all(isinstance(entry, dict) for entry in expanded):
        return []
    return [(task.partial_kwargs | entry).get for entry in expanded]


def links_of_instances(instances: Sequence[Callable[[str], Any]]) -> dict[str, Any]:
    """It reads a mapped ExternalTaskSensor from the arguments of its instances, by map index."""
    links = [links_in(argument) for argument in instances]
    if not links or not all("awaited_dag" in link for link in links):
        return {}
    by_index = tuple((link["awaited_dag"], link["awaited_tasks"]) for link in links)
    return links[0] | {"awaited_by_index": by_index}


def links_in(given: Callable[[str], Any]) -> dict[str, Any]:
    """It reads the arguments of a sensor for another DAG, or of a TriggerDagRunOperator.

    A trigger whose `wait_for_completion` cannot be read is taken to wait.
    """

    def argument(name: str) -> Any:
        names = AWAITED_DAG_ARGUMENTS if name == "external_dag_id" else (name, f"composer_{name}")
        return next((value for value in map(given, names) if value is not None), None)

    def text(name: str) -> str | None:
        return value if isinstance(value := argument(name), str) and "{{" not in value else None

    if argument("trigger_dag_id") is not None:
        return {
            "triggered_dag": text("trigger_dag_id") or UNKNOWN_DAG,
            "waits_for_run": argument("wait_for_completion") not in (None, False),
        }
    # An ExternalTaskMarker names a DAG too, but waits for nothing.
    if not text("external_dag_id") or argument("recursion_depth"):
        return {}
    targets = "external_task_id", "external_task_ids", "external_task_group_id"
    if any(argument(name) is _UNREADABLE for name in targets):  # Then only history can tell.
        return {}
    several, group = argument("external_task_ids"), text("external_task_group_id")
    tasks = several if isinstance(several, list | tuple) else [text("external_task_id")]
    awaited = [task for task in tasks if isinstance(task, str)] + [f"{group}."] * bool(group)
    return {"awaited_dag": text("external_dag_id"), "awaited_tasks": tuple(awaited)}


def seconds_in(value: Any) -> float | None:
    if isinstance(value, timedelta):
        return value.total_seconds()
    return float(value) if isinstance(value, int | float) else None


@cache
def looks_like_sensor(class_name: str) -> bool:
    return "sensor" in words_in(class_name)


def rule_name(rule: Any) -> str:
    """Airflow has a rule as text, an enum or a strategy object, by version and by operator."""
    if isinstance(rule, str):
        name = getattr(rule, "value", rule)
    else:
        name = type(rule).__name__.removesuffix("PriorityWeightStrategy").lstrip("_").lower()
        name = name if type(rule).__module__.startswith("airflow.") else "custom"
    return name if name in WEIGHT_RULES else "custom"
