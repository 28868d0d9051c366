"""What refresh must remember from one run to the next, and what a writer is about to do."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.ledger.baseline import Cap
from airflow_edgesched.store.documents import damaged, document
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    NewerRecordError,
    UnreadableRecordError,
    variables_for,
)

STATE_KEY = f"{KEY_PREFIX}state"
STATE_VERSION = 2
MOST_RETRIES = 2
"""A withdrawn plan is tried again at most this many times."""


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
    caps: dict[str, Cap] = {}
    """A second copy of the ledger's. It is written first, before any pool is resized."""
    withdrawals: dict[str, Withdrawal] = {}
    """A DAG's entry outlasts a new try, so that tries can be counted."""
    yields: dict[str, float] = {}
    """The plans were predicted to lengthen each DAG's runs by this factor."""
    dag_ids: list[str] = []
    """These DAGs have a record, whose key does not give the id back."""
    failed: list[str] = []
    """The last refresh failed for these DAGs."""
    at_risk: list[str] = []
    cap_troubles: list[str] = []
    """The last refresh said these sentences, so the next one need not send them again."""
    last_good_refresh: float | None = None
    first_plan: float = 0.0
    """No run before this time had a plan. It is zero if that is not known."""
    unfinished: list[str] = []
    """A command has begun to change these DAGs' plans, or their pools, and has not ended."""
    writer: str = ""
    """Each command puts a name of its own here while it writes, which stops any earlier one."""
    last_writer: str = ""
    """That name stays here, so a command notices another that has both begun and ended."""

    @classmethod
    def open(cls, variables: Mapping[str, str]) -> "DeploymentState | None":
        """Raises an `UnreadableRecordError` if it is damaged, or from a newer release."""
        fields = document(STATE_KEY, variables, STATE_VERSION, "format")
        try:
            return cls.model_validate(_in_todays_format(fields)) if fields else None
        except (ValidationError, TypeError, KeyError, AttributeError) as error:
            raise damaged(STATE_KEY, error) from None

    @classmethod
    def read(cls, variables: Mapping[str, str]) -> "DeploymentState":
        """A damaged state counts as none. `refresh/damage.py` reports it."""
        try:
            return cls.open(variables) or cls()
        except NewerRecordError as error:
            raise EdgeschedError(f"{error}; upgrade this one") from None
        except UnreadableRecordError:
            return cls()

    def variables(self) -> dict[str, str]:
        # Never plain: its keys are DAG ids, and REST masks what is under one such as `get_token`.
        return variables_for(STATE_KEY, self.model_dump(), plain=False)


def _in_todays_format(fields: dict[str, Any]) -> dict[str, Any]:
    """Format 1 lists resizes of pools. Those that have not ended are the caps."""
    if fields["format"] == STATE_VERSION:
        return fields
    caps: dict[str, Any] = {}
    for resize in fields.get("resizes", ()):
        if resize.get("until") is None:
            sizes = [*caps.get(resize["pool"], {}).get("sizes", ()), resize["slots"]]
            caps[resize["pool"]] = resize | {"sizes": sizes}
    return fields | {"format": STATE_VERSION, "caps": caps}
