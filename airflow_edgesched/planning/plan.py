"""What the planner is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.parameters import Parameters
from airflow_edgesched.policy.priorities import PriorityPolicy
from airflow_edgesched.scheduling.compiled import Ints
from airflow_edgesched.scheduling.simulator import NO_EDGES

MAX_NOISE = 3.0


@dataclass(frozen=True)
class PlanOptions:
    noise: float = 0.0
    """Sigma of the log-normal factor on tasks that have no past runs."""
    budget: Budget = Budget()  # noqa: RUF009
    seed: int = 0
    min_gain: float = 0.01
    use_policy: bool = True
    use_search: bool = True
    policy: PriorityPolicy | None = None
    """In place of the shipped one."""
    estimate: bool = False
    """Only the gain is wanted. A short search finds that, but not yet how to keep all on time."""
    parameters: Parameters = Parameters()  # noqa: RUF009
    say: Callable[[str], None] = lambda text: None
    """For progress."""

    def __post_init__(self) -> None:
        if not 0 <= self.noise <= MAX_NOISE:
            raise InputError(f"noise must be between 0 and {MAX_NOISE:g}, not {self.noise:g}")


@dataclass(frozen=True, eq=False)
class Order:
    """One way to run a deployment. Weights and edges are by operator."""

    weights: Ints
    edges: Ints = field(default_factory=lambda: NO_EDGES)
    fallback_weights: Ints | None = None
    """For when the edges cannot be applied."""

    def equals(self, other: "Order") -> bool:
        same_weights = np.array_equal(self.weights, other.weights)
        return same_weights and np.array_equal(self.edges, other.edges)


@dataclass(frozen=True, eq=False)
class Plan:
    order: Order
    winner: str
    """`author` means change nothing, and `incumbent` that the plan in use stays."""
    reason: str
    mean_as_written: float
    """The mean run time as written, on scenarios that the search never saw."""
    mean_run_time: float
    """The same under the plan."""
    left_alone: dict[str, str] = field(default_factory=dict)
    """The DAGs that no plan may touch, each with the reason."""
    late: tuple[str, ...] = ()
    """The DAGs that end later than as written all the same, though that saves no deadline."""
    simulations: int = 0
    """Those of the search."""
    for_deadlines: tuple[str, ...] = ()
    """The DAGs that end later so that fewer deadlines are missed."""

    @property
    def changed(self) -> bool:
        return self.winner != "author"


def shorter_by(before: float, after: float) -> str:
    cut = 1 - after / (before or 1)
    return f"{abs(cut):.1%} {'shorter' if cut >= 0 else 'longer'} on sampled durations"
