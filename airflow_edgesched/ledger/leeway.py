"""The deadlines that measured runs meet under today's plans, and how much room they leave."""

from airflow_edgesched.ledger.ledger import Ledger

_FEWEST_RUNS, _LATEST_RUNS = 2, 10
_MET = 0.8
"""A deadline is being met if the latest run met it, and this share of the latest runs."""
_ROOM = 0.9
"""A new order may take the slowest of those runs up to this share of the deadline."""
_NOISE = 1.01
"""Two orders that treat a DAG alike still differ by this factor in a simulation."""


def leeway_of_deadlines(ledger: Ledger) -> dict[str, float]:
    """Returns, for each DAG whose deadline is being met, how many times as long it may take."""
    found, periods = {}, ledger.with_todays_plans
    for dag_id, account in ledger.accounts.items():
        runs = ledger.runs(dag_id, periods) if account.deadline_marks else []
        shares = [r.seconds / r.deadline for r in runs if r.deadline and r.timed and not r.failed]
        shares = shares[-_LATEST_RUNS:]
        met = [share for share in shares if share <= 1]
        if len(met) >= max(_FEWEST_RUNS, _MET * len(shares)) and shares[-1] <= 1:
            found[dag_id] = max(_ROOM / max(*met, 1e-9), _NOISE)
    return found
