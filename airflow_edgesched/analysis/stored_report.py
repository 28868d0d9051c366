"""The report as a Variable. It holds the forecasts, and the ledger holds all that was measured."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from airflow_edgesched.analysis.report import Report
from airflow_edgesched.store.documents import damaged, document
from airflow_edgesched.store.packing import REPORT_KEY, UnreadableRecordError, variables_for

REPORT_VERSION = 2
_FROM_THE_LEDGER: Any = {"plans": True, "dags": {"__all__": {"observed", "gain"}}}


def open_report(variables: Mapping[str, str]) -> Report | None:
    """Raises an `UnreadableRecordError` if it is damaged, or from a newer release."""
    if (fields := document(REPORT_KEY, variables, REPORT_VERSION, "dags")) is None:
        return None
    try:
        # Format 1 has runs and a history of its own, which `ledger/migration.py` reads.
        dags = {d: own | {"observed": [], "gain": None} for d, own in fields["dags"].items()}
        return Report.model_validate(fields | {"dags": dags, "plans": []})
    except (ValidationError, TypeError, AttributeError) as error:
        raise damaged(REPORT_KEY, error) from None


def has_todays_format(variables: Mapping[str, str]) -> bool:
    fields = document(REPORT_KEY, variables, REPORT_VERSION, "dags") or {}
    return fields.get("format") == REPORT_VERSION


def stored_report(variables: Mapping[str, str]) -> Report:
    """It is empty if there is none or it cannot be read. `refresh/damage.py` reports that."""
    with suppress(UnreadableRecordError):
        return open_report(variables) or Report()
    return Report()


def report_variables(report: Report) -> dict[str, str]:
    fields = report.model_dump(exclude=_FROM_THE_LEDGER)
    # Never plain: its keys are DAG ids, and REST masks what is under one such as `get_token`.
    return variables_for(REPORT_KEY, fields | {"format": REPORT_VERSION}, plain=False)
