"""The maintenance DAG. A DAG file needs one line to have it:

from airflow_edgesched.dags import edgesched_refresh
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from airflow.sdk import DAG, task

from airflow_edgesched import settings

__all__ = ["edgesched_refresh"]


def _source() -> Any:
    from airflow_edgesched.history.sources.rest import RestSource

    return RestSource.from_connection(settings.conn_id())


@task
def find_dags() -> list[str]:
    """Divides the DAGs among the readers."""
    from airflow_edgesched.refresh import maintenance

    with _source() as source:
        return maintenance.divide_reading(source)


@task(max_active_tis_per_dagrun=4, show_return_value_in_logs=False)
def read_history(share: str) -> str:
    from airflow_edgesched.refresh import maintenance

    with _source() as source:
        return maintenance.read(source, share)


@task(show_return_value_in_logs=False)
def find_parts(histories: Sequence[str]) -> list[str]:
    """Divides the parts that share no limit among the planners."""
    from airflow_edgesched.refresh import maintenance

    with _source() as source:
        return maintenance.divide_planning(source, list(histories))


@task(max_active_tis_per_dagrun=4, show_return_value_in_logs=False)
def refresh_dags(histories: Sequence[str], share: str) -> str:
    from airflow_edgesched.refresh import maintenance

    return maintenance.plan(list(histories), share)


@task(retries=0)
def store_plans(histories: Sequence[str], shares: Sequence[str], results: Sequence[str]) -> None:
    from airflow_edgesched.refresh import maintenance

    with _source() as source:
        outcomes = maintenance.store_all(source, list(histories), list(shares), list(results))
    for outcome in outcomes:
        print(f"{outcome.dag_id}: {outcome.action}: {outcome.reason}")
    if failed := [outcome.dag_id for outcome in outcomes if outcome.action == "failed"]:
        others = len(outcomes) - len(failed)
        rest = f" The other {others} were refreshed." if others else ""
        raise RuntimeError(f"Refresh failed for {', '.join(failed)}.{rest}")


with DAG(
    "edgesched_refresh",
    description="Replans the DAGs that use @edgesched, from their recent runs.",
    schedule=settings.refresh_schedule(),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 1, "execution_timeout": timedelta(hours=1)},
) as edgesched_refresh:
    _histories: Any = read_history.expand(share=find_dags())
    _shares: Any = find_parts(_histories)
    _results: Any = refresh_dags.partial(histories=_histories).expand(share=_shares)
    store_plans(_histories, _shares, _results)
