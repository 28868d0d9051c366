"""A stretch of time with one set of plans and limits."""

from pydantic import BaseModel

from airflow_edgesched.ledger.runs import Result, Run

BY_A_PERSON = "a change of limits"
BY_ROLLBACK = "rollback"


class Outcome(BaseModel):
    """What a period changed for one DAG, and what was forecast for it."""

    change: str = ""
    """A sentence, if the DAG's own plan changed."""
    weights: dict[str, tuple[int, int]] = {}
    """The tasks whose weights moved furthest, each with its old weight and its new one."""
    weights_changed: int = 0
    as_written: float | None = None
    planned: float | None = None
    """None if no plan was to affect the DAG."""
    chance: float | None = None

    @property
    def forecast(self) -> float | None:
        return self.planned or self.as_written


class Period(BaseModel):
    number: int = 0
    """Number 0 is the time before any plan or cap."""
    at: float = 0.0
    by: str = ""
    after: float = 0.0
    """The latest run of any DAG had started then, so only a later run can belong to the period."""
    plans: dict[str, float] | None = None
    """The `created` of each DAG's plan. None where an earlier release did not record them."""
    limits: dict[str, int] = {}
    """The sizes of the pools in use, of `parallelism` and of the workers, as far as known."""
    caps: dict[str, int] = {}
    """These limits were caps, and had these sizes as written."""
    bare: bool = False
    """A cap stood without its plans."""
    pools: dict[str, int] = {}
    """The command set these sizes."""
    abandoned: list[str] = []
    """The plans of these DAGs were taken back, for harm or by a person, or these DAGs suffered."""
    dags: dict[str, Outcome] = {}
    folded: dict[str, Result] = {}
    """The totals of each DAG's runs that the ledger no longer lists."""

    def plan_of(self, dag_id: str) -> float | None:
        return (self.plans or {}).get(dag_id)

    def holds(self, dag_id: str, run: Run) -> bool:
        """A run says nothing about the period's plans if its DAG had not taken its own up."""
        took_it_up = self.plans is None or run.plan == self.plan_of(dag_id)
        return run.period == self.number and took_it_up

    def is_answered_for(self, dag_id: str) -> bool:
        """Whether the plans that could have harmed the DAG in this period have been taken back."""
        return dag_id in self.abandoned or bool(self.abandoned and not self.plan_of(dag_id))

    @property
    def cap_sizes(self) -> dict[str, int]:
        return {name: self.limits[name] for name in self.caps if name in self.limits}
