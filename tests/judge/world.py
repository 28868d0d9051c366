"""A deployment as plain data. Nothing in this file or in `day.py` comes from the product."""

from collections.abc import Callable
from dataclasses import dataclass, field

import networkx


@dataclass
class Job:
    id: str
    seconds: float
    after: list[str] = field(default_factory=list)
    pool: str = "db"
    slots: int = 1
    priority: int | None = None
    factor: Callable[[int], float] = lambda day: 1.0
    """Its duration is multiplied by this on that day. With 0, a branch skips it."""
    sensor: bool = False
    awaits: tuple[str, str] | None = None
    """It holds its slots until that task of that DAG has ended. Only a sensor declares it."""
    data_at: float = 0.0
    """It holds its slots until this time of day."""
    data_late: float = 0.0
    """On some days its data comes later, by this times a heavy-tailed factor."""
    sigma: float | None = None
    """This takes the place of the world's."""
    poke: float = 1.0
    timeout: float | None = None
    one_success: bool = False


@dataclass
class Flow:
    id: str
    jobs: list[Job]
    start: int = 0
    opts_in: bool = True
    priority: int = 1
    timeout: float | None = None
    deadline: int | None = None
    every: int | None = None
    """It runs again after this many seconds, all day."""
    span: int | None = None
    """It has no schedule, and someone starts it within this many seconds of `start`."""
    has_run: bool = True

    def weights_as_written(self):
        graph = networkx.DiGraph((parent, job.id) for job in self.jobs for parent in job.after)
        own = {job.id: job.priority or self.priority for job in self.jobs}
        graph.add_nodes_from(own)
        return {
            name: own[name] + sum(map(own.get, networkx.descendants(graph, name))) for name in own
        }


@dataclass
class World:
    flows: list[Flow]
    pools: dict[str, int]
    sigma: float = 0.15

    def weights_as_written(self):
        return {flow.id: flow.weights_as_written() for flow in self.flows}
