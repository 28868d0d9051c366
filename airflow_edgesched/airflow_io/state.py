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
MOST_RETRIES = 2
"""A withdrawn plan is tried again at most this many times."""


class Resize(BaseModel):
    """A pool that `refresh --pool` has set."""

    pool: str
    was: int
    slots: int
    since: float
    until: float | None = None
    dag_ids: list[str] = []
    """The pool was set for the plans of these DAGs."""


class Withdrawal(BaseModel):
    victim: str
    """This DAG suffered."""
    doubtful: bool
    slow_seconds: float | None = None
    """If it was for slowness: how long the runs took."""
    count: int = 1
    at: float = 0.0

    @property
    def will_be_retried(self) -> bool:
        return self.doubtful and self.count <= MOST_RETRIES


class DeploymentState(BaseModel):
    format: int = STATE_VERSION
    resizes: list[Resize] = []
    withdrawals: dict[str, Withdrawal] = {}
    """A DAG's entry outlasts a new try, so that tries can be counted."""
    yields: dict[str, float] = {}
    """The plans were predicted to lengthen each DAG's runs by this factor."""
    dag_ids: list[str] = []
    """These DAGs have a record, whose key does not give the id back."""
    failed: list[str] = []
    """The last refresh failed for these DAGs."""
    at_risk: list[str] = []
    last_good_refresh: float | None = None
    first_plan: float = 0.0
    """No run before this time had a plan. It is zero if that is not known."""
    unfinished: list[str] = []
    """A command has begun to change these DAGs' plans, or their pools, and has not ended."""
    writer: str = ""
    """Each command puts a name of its own here while it writes, which stops any earlier one."""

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
            resize
            for resize in self.resizes
            if resize.until is None
            and resize.pool in pools
            and pools[resize.pool].slots == resize.slots
        ]
