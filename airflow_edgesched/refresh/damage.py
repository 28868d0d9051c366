"""Finds the Variables of ours that cannot be read. None is overwritten without a word."""

from collections.abc import Callable, Mapping

from airflow_edgesched.analysis.stored_report import has_todays_format, open_report
from airflow_edgesched.clock import listed
from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.history.stored_dag import StoredDag
from airflow_edgesched.ledger.state import STATE_KEY, DeploymentState
from airflow_edgesched.ledger.stored import LEDGER_KEY, open_ledger
from airflow_edgesched.store.documents import key_set_aside
from airflow_edgesched.store.index import INDEX_KEY, Index, all_entries
from airflow_edgesched.store.packing import REPORT_KEY, NewerRecordError, UnreadableRecordError

Faults = Mapping[str, UnreadableRecordError]

_MEND = "`edgesched refresh` makes it anew"
_READERS: dict[str, Callable[[Mapping[str, str]], object]] = {
    STATE_KEY: DeploymentState.open,
    LEDGER_KEY: open_ledger,
    REPORT_KEY: open_report,
    INDEX_KEY: all_entries,
}


class MissingError(UnreadableRecordError):
    pass


def faults_in(variables: Mapping[str, str]) -> Faults:
    """Returns the error of each Variable that is damaged, missing or from a newer release."""
    found = {}
    for key, read in _READERS.items():
        try:
            read(variables)
        except UnreadableRecordError as error:
            found[key] = error
    # Each of these two is written before the Variable that shows it to be missing.
    has_ledger = REPORT_KEY not in found and has_todays_format(variables)
    for key, expected in ((STATE_KEY, LEDGER_KEY in variables), (LEDGER_KEY, has_ledger)):
        if expected and key not in variables:
            found[key] = MissingError(f"Variable {key} is missing")
    return found


def damage_in(variables: Mapping[str, str], stored: Mapping[str, StoredDag]) -> list[str]:
    """Says, for `status --check`, what is wrong with any of these Variables."""
    faults = faults_in(variables)
    found = [
        f"{error}. Upgrade this one" if isinstance(error, NewerRecordError) else f"{error}. {_MEND}"
        for error in faults.values()
    ]
    if INDEX_KEY in variables and INDEX_KEY not in faults:
        index = Index(variables.get)
        if wrong := [d for d, dag in stored.items() if not _is_indexed(d, dag, index)]:
            found.append(f"Variable {INDEX_KEY} lacks the plans of {listed(wrong)}. {_MEND}")
    return found


def _is_indexed(dag_id: str, dag: StoredDag, index: Index) -> bool:
    try:
        copy = index.record(dag_id)
    except UnreadableRecordError:
        return False
    weights = [
        record.plan.weights if record and record.plan else None for record in (copy, dag.found)
    ]
    return weights[0] == weights[1] or dag.found is None


def damaged_keys(faults: Faults) -> list[str]:
    return [key for key, error in faults.items() if not isinstance(error, NewerRecordError)]


def refuse_newer(faults: Faults) -> None:
    for error in faults.values():
        if isinstance(error, NewerRecordError):
            raise EdgeschedError(f"nothing was changed, because {error}; upgrade this one")


def what_was_mended(faults: Faults) -> list[str]:
    return [
        f"{faults[key]}. It was made anew"
        + (
            ""
            if isinstance(faults[key], MissingError)
            else f", and {key_set_aside(key)} has its text"
        )
        for key in damaged_keys(faults)
    ]
