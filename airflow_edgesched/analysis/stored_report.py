"""Reads the report that the last refresh stored."""

from collections.abc import Mapping
from contextlib import suppress

from pydantic import ValidationError

from airflow_edgesched.analysis.report import Report
from airflow_edgesched.store.packing import KEY_PREFIX, UnreadableRecordError, fields_of

REPORT_KEY = f"{KEY_PREFIX}report"


def stored_report(variables: Mapping[str, str]) -> Report:
    """It is empty if there is none or it cannot be read. The next refresh makes it again."""
    with suppress(UnreadableRecordError, ValidationError):
        return Report.model_validate(fields_of(REPORT_KEY, variables.get) or {})
    return Report()
