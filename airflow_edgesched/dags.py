"""The maintenance DAG. A DAG file needs one line to have it:

from airflow_edgesched.dags import edgesched_refresh
"""

from datetime import timedelta

from airflow.sdk import DAG, task

from airflow_edgesched import settings

__all__ = ["edgesched_refresh"]

_MOST_BATCHES = 64


@task
def find_dags() -> list[list[str]]:
    """Batches of DAG ids. A group stays in one batch."""
    from airflow_edgesched.history.sources.rest import RestSource
    from airflow_edgesched.refresh.refresh import batches

    with RestSource.from_connection(settings.conn_id()) as source:
        return batches(source, _MOST_BATCHES)


@task(max_active_tis_per_dagrun=4)
def refresh_dags(dag_ids: list[str]) -> None:
    from airflow_edgesched.history.sources.rest import RestSource
    from airflow_edgesched.refresh.refresh import refresh

    failed = []
    with RestSource.from_connection(settings.conn_id()) as source:
        for outcome in refresh(source, dag_ids):
            print(f"{outcome.dag_id}: {outcome.action}: {outcome.reason}")
            if outcome.action == "failed":
                failed.append(outcome.dag_id)
    if failed:
        raise RuntimeError(f"The others were refreshed, but not: {', '.join(failed)}")


with DAG(
    "edgesched_refresh",
    description="Replans the DAGs that use @edgesched, from their recent runs.",
    schedule=settings.refresh_schedule(),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 1, "execution_timeout": timedelta(hours=1)},
) as edgesched_refresh:
    refresh_dags.expand(dag_ids=find_dags())
