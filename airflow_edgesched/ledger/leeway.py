"""The deadlines that measured runs are meeting, and how much room they leave."""

from itertools import takewhile

from airflow_edgesched.ledger.ledger import Ledger

_FEWEST_RUNS, _LATEST_RUNS = 2, 10
"""A deadline is being met after so many runs in a row, of which so many latest count."""
_ROOM = 0.9
"""A new order may take the slowest of those runs up to this share of the deadline."""
_NOISE = 1.01
"""Two orders that treat a DAG alike still differ by this factor in a simulation."""


def leeway_of_deadlines(ledger: Ledger) -> dict[str, float]:
    """Returns, for each DAG whose deadline is being met, how many times as long it may take."""
    found = {}
    for dag_id, account in ledger.accounts.items():
        runs = (run for run in reversed(account.runs) if run.timed and not run.failed)
        shares = (run.seconds / run.deadline for run in runs if run.deadline)
        met = list(takewhile(lambda share: share <= 1, shares))[:_LATEST_RUNS]
        if account.deadline_marks and len(met) >= _FEWEST_RUNS:
            found[dag_id] = max(_ROOM / max(*met, 1e-9), _NOISE)
    return found
