"""The ledger as a Variable."""

from collections.abc import Mapping

from pydantic import ValidationError

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.ledger.ledger import LEDGER_VERSION, Ledger
from airflow_edgesched.ledger.migration import from_earlier_release
from airflow_edgesched.ledger.state import DeploymentState
from airflow_edgesched.store.documents import damaged, document
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    NewerRecordError,
    UnreadableRecordError,
    variables_for,
)

LEDGER_KEY = f"{KEY_PREFIX}ledger"


def open_ledger(variables: Mapping[str, str]) -> Ledger | None:
    """Raises an `UnreadableRecordError` if it is damaged, or from a newer release."""
    if (fields := document(LEDGER_KEY, variables, LEDGER_VERSION, "periods")) is None:
        return None
    try:
        ledger = Ledger.model_validate(fields)
    except ValidationError as error:
        raise damaged(LEDGER_KEY, error) from None
    if not ledger.periods:
        raise damaged(LEDGER_KEY, "it has no period")
    return ledger


def stored_ledger(variables: Mapping[str, str]) -> Ledger:
    """One that is missing or damaged begins with what the other Variables still tell."""
    state = DeploymentState.read(variables)
    try:
        ledger = open_ledger(variables)
    except NewerRecordError as error:
        raise EdgeschedError(f"{error}; upgrade this one") from None
    except UnreadableRecordError:
        ledger = None
    ledger = ledger or from_earlier_release(variables, state)
    baseline = ledger.baseline.model_copy(update={"caps": ledger.baseline.caps | state.caps})
    return ledger.model_copy(update={"baseline": baseline})


def ledger_variables(ledger: Ledger) -> dict[str, str]:
    fields = ledger.model_dump(mode="json", exclude_defaults=True)
    fields |= {
        "format": LEDGER_VERSION,
        "periods": fields.get("periods", [{"plans": {}}]),
    }
    # Never plain: its keys are DAG ids, and REST masks what is under one such as `get_token`.
    return variables_for(LEDGER_KEY, fields, plain=False)
