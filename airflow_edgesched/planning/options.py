"""What a caller can ask of the planner."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from airflow_edgesched.errors import InputError
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.search_params import SearchParams
from airflow_edgesched.policy.network import Policy
from airflow_edgesched.policy.own_models import load_own
from airflow_edgesched.policy.priorities import PriorityPolicy

MAX_NOISE = 3.0
Method = Literal["planner", "paper"]


@dataclass(frozen=True)
class PlanOptions:
    noise: float = 0.0
    """A task with no past runs varies by a log-normal factor with this sigma."""
    budget: Budget = Budget()  # noqa: RUF009
    seed: int = 0
    min_gain: float = 0.01
    """A plan must take this share off the run time of the DAGs that it changes."""
    use_policy: bool = True
    use_search: bool = True
    policy: PriorityPolicy | None = None
    edge_policy: Policy | None = None
    """Each of these two takes the place of the shipped model of its kind."""
    method: Method = "planner"
    search: SearchParams = SearchParams()  # noqa: RUF009
    estimate: bool = False
    """The caller wants only the size of the gain, and will not store the plan. A short search
    finds that, but not yet how to keep every DAG on time, so lateness does not bar an order."""
    say: Callable[[str], None] = lambda text: None
    """The planner reports its progress here."""

    def __post_init__(self) -> None:
        if self.method == "paper" and not self.use_policy:
            raise InputError("the paper's method is its policy, so it cannot go with --no-policy")
        if not 0 <= self.noise <= MAX_NOISE:
            raise InputError(f"noise must be between 0 and {MAX_NOISE:g}, not {self.noise:g}")

    def with_checkpoint(self, path: str | None) -> "PlanOptions":
        if not path:
            return self
        if not isinstance(model := load_own(Path(path)), PriorityPolicy):
            return replace(self, edge_policy=model)
        if self.method == "paper":
            raise InputError(f"{path} proposes priorities, but the paper's method needs edges")
        return replace(self, policy=model)
