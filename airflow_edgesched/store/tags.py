"""What the decorator leaves on a DAG for refresh to find, through the database or REST alike."""

import hashlib
from collections.abc import Collection
from typing import Literal

Mode = Literal["weights", "edges"]

OPTED_IN = "edgesched"
EDGES = "edgesched:edges"
PLANNED = "edgesched:planned"
"""The DAG's weights are ours, so the author's must come from the stored record."""
DISABLED = "edgesched:disabled"
"""`[edgesched] enabled` was False where the DAG was parsed."""
REFUSED = "edgesched:refused"
"""A cluster policy refused the plan, or its edges."""
DEADLINE = "edgesched:deadline:"
IMPORTANCE = "edgesched:importance:"
ALLOWED_DELAY = "edgesched:allowed_delay:"
TIME_ZONE = "edgesched:timezone:"
"""It is followed by the zone of the DAG's timetable, unless that is Airflow's default zone."""
UNCOUNTED = "edgesched:uncounted"
"""This DAG of ours is neither load nor gain, so no command sees it."""
MAINTENANCE_DAG = "edgesched_refresh"
GROUP = "edgesched:group:"
LONGEST_GROUP_NAME = 100 - len(GROUP)
ESTIMATES = "edgesched_estimates"
"""A key of `default_args`, set after the tasks exist. Estimates are too long for a tag."""
PRIORITIES = "edgesched_priorities"
"""Likewise. It holds `DagStructure.priorities`, for a DAG whose author has set any."""
TIMEOUTS = "edgesched_timeouts"
"""Likewise. It holds the sensors' timeouts, which Airflow drops when it stores a DAG."""
POKE_INTERVALS = "edgesched_poke_intervals"
"""Likewise. It holds the poke intervals that differ from Airflow's default."""
PLAN = "edgesched_plan"
"""Likewise. It holds the `created` of the plan, so that a run's version tells which it had."""
UNKNOWN = "?"
"""In place of the priorities, when REST could not show `default_args`."""

GATE = "edgesched_gate_"
SENTINEL = "edgesched_leaf_"


def mode_of(tags: Collection[str]) -> Mode:
    return "edges" if EDGES in tags else "weights"


def group_of(tags: Collection[str]) -> str | None:
    return value_of(GROUP, tags)


def value_of(prefix: str, tags: Collection[str]) -> str | None:
    return min((tag.removeprefix(prefix) for tag in tags if tag.startswith(prefix)), default=None)


def is_ours(task_id: str) -> bool:
    return task_id.startswith((GATE, SENTINEL))


def gate_id(stamp: str, before: str, after: str) -> str:
    """The stamp differs between sets of edges, so a run's gates tell which set it began under."""
    return f"{GATE}{before[-40:]}__{after[-40:]}_{digest(f'{stamp} {before} {after}', 6)}"


def sentinel_id(leaf: str) -> str:
    return f"{SENTINEL}{leaf[-40:]}_{digest(leaf, 6)}"


def task_key(task_id: str) -> str:
    return digest(task_id, 8)


def digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
