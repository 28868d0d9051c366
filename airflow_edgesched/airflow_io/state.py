"""What refresh must remember of the deployment as a whole. It is one Variable."""

import logging
from collections.abc import Mapping

from pydantic import BaseModel, ValidationError

from airflow_edgesched.airflow_io.source import Pool
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    NewerRecordError,
    UnreadableRecordError,
    fields_of,
    variables_for,
)

log = logging.getLogger(__name__)

STATE_KEY = f"{KEY_PREFIX}state"
STATE_VERSION = 1


class Resize(BaseModel):
    """A pool that `refresh --pool` has set."""

    pool: str
    was: int
    slots: int
    since: float
    until: float | None = None
    dag_ids: list[str] = []
    """Those whose plans it was set for."""


class Withdrawal(BaseModel):
    victim: str
    """The DAG that suffered."""
    doubtful: bool
    slow_seconds: float | None = None
    """If it was for slowness: how long the runs took."""
    count: int = 1
    at: float = 0.0


class DeploymentState(BaseModel):
    format: int = STATE_VERSION
    resizes: list[Resize] = []
    withdrawals: dict[str, Withdrawal] = {}
    """By DAG. An entry outlasts a new try, so that tries can be counted."""
    yields: dict[str, float] = {}
    """By DAG: the factor by which the plans were predicted to lengthen its runs."""
    dag_ids: list[str] = []
    """Those that have a record, whose key does not give the id back."""
    failed: list[str] = []
    """The DAGs for which the last refresh failed."""
    at_risk: list[str] = []
    last_good_refresh: float | None = None
    first_plan: float = 0.0
    """No run before this had a plan. Zero if that is not known."""

    @classmethod
    def read(cls, variables: Mapping[str, str]) -> "DeploymentState":
        try:
            fields = fields_of(STATE_KEY, variables.get, f"Variable {STATE_KEY}") or {}
            if fields.get("format", 0) <= STATE_VERSION:
                return cls.model_validate(fields)
        except (UnreadableRecordError, ValidationError, TypeError) as error:
            if not isinstance(error, NewerRecordError):
                log.warning("Variable %s is damaged, and is begun anew: %s", STATE_KEY, error)
                return cls()
        raise EdgeschedError(f"Variable {STATE_KEY} is from a newer release; upgrade this one")

    def variables(self) -> dict[str, str]:
        # Never plain: its keys are DAG ids, and REST masks what is under one such as `get_token`.
        return variables_for(STATE_KEY, self.model_dump(), plain=False)

    def standing(self, pools: Mapping[str, Pool]) -> list[Resize]:
        """A pool that someone has resized since is theirs again."""
        return [
            own
            for own in self.resizes
            if own.until is None and own.pool in pools and pools[own.pool].slots == own.slots
        ]
