"""The maintenance DAG. A DAG file needs one line to have it:

    from airflow_edgesched.dags import edgesched_refresh

or two, to be told when something needs a person:

    from airflow_edgesched.dags import maintenance_dag
    maintenance_dag(notify=SlackNotifier(text="{{ edgesched.message }}"))
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from datetime import timedelta
from functools import partial
from typing import Any

from airflow.sdk import DAG, get_current_context, task

from airflow_edgesched import settings

__all__ = ["edgesched_refresh", "maintenance_dag"]  # noqa: F822

log = logging.getLogger("airflow_edgesched")

Notifier = Callable[[Any], Any]


def _source() -> Any:
    from airflow_edgesched.airflow_io.rest import RestSource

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


def _store_plans(
    notifiers: Sequence[Notifier],
    histories: Sequence[str],
    shares: Sequence[str],
    results: Sequence[str],
) -> None:
    from airflow_edgesched.clock import listed
    from airflow_edgesched.monitor import metrics
    from airflow_edgesched.refresh import maintenance

    with _source() as source:
        stored = maintenance.store_all(source, list(histories), list(shares), list(results))
        metrics.emit_stored(source)
    outcomes, tell = stored.outcomes, partial(_tell, notifiers, get_current_context())
    for outcome in outcomes:
        print(f"{outcome.dag_id}: {outcome.action}: {outcome.reason}")
    if withdrawn := [outcome for outcome in outcomes if outcome.action == "withdrawn"]:
        reasons = " ".join(f"The plan of {own.dag_id} was {own.reason}." for own in withdrawn)
        tell("withdrawal", reasons, [outcome.dag_id for outcome in withdrawn])
    if at_risk := list(stored.newly_at_risk):
        tell("deadline_at_risk", f"The deadline of {listed(at_risk)} is now at risk.", at_risk)
    if failed := [outcome.dag_id for outcome in outcomes if outcome.action == "failed"]:
        others = len(outcomes) - len(failed)
        rest = f" The other {others} were refreshed." if others else ""
        raise RuntimeError(f"Refresh failed for {', '.join(failed)}.{rest}")


def _on_failure(notifiers: Sequence[Notifier], context: Any) -> None:
    from airflow_edgesched.monitor import metrics

    cause = f"edgesched's refresh failed in {context['ti'].task_id}: {context.get('exception')}"
    _tell(notifiers, context, "refresh_failed", cause, [])
    with suppress(Exception), _source() as source:  # The connection may be what is broken.
        metrics.emit_stored(source)


def _tell(
    notifiers: Sequence[Notifier], context: Any, event: str, message: str, dag_ids: list[str]
) -> None:
    news = {"event": event, "message": message, "dag_ids": dag_ids}
    for notifier in notifiers:
        try:
            # A notifier renders its templates in place, so each message needs a copy.
            copy(notifier)({**context, "edgesched": news})
        except Exception:
            log.exception("edgesched could not send this message: %s", message)


def _schedule() -> Any:
    """A cron that has fired before the DAG is unpaused starts a run at once."""
    from airflow.configuration import conf

    try:
        from airflow.sdk import CronTriggerTimetable
    except ImportError:  # Airflow 3.1.
        from airflow.timetables.trigger import CronTriggerTimetable  # type: ignore[assignment]

    if (text := settings.refresh_schedule()) in (None, "@once", "@continuous"):
        return text
    zone = conf.get("core", "default_timezone")
    return CronTriggerTimetable(
        text, timezone="UTC" if zone in ("utc", "system") else zone, run_immediately=True
    )


def maintenance_dag(notify: Notifier | Sequence[Notifier] = ()) -> DAG:
    """The DAG `edgesched_refresh`.

    :param notify: Airflow notifiers, or functions of a context. They are called for a withdrawal,
        a failed refresh and a deadline that is newly at risk. The context's `edgesched` has the
        `event`, a `message` and the `dag_ids`.
    """
    notifiers = [notify] if callable(notify) else list(notify)

    @task(retries=0)
    def store_plans(
        histories: Sequence[str], shares: Sequence[str], results: Sequence[str]
    ) -> None:
        _store_plans(notifiers, histories, shares, results)

    def refresh_failed(context: Any) -> None:
        _on_failure(notifiers, context)

    with DAG(
        "edgesched_refresh",
        description="Replans the DAGs that use @edgesched, from their recent runs.",
        schedule=_schedule(),
        catchup=False,
        max_active_runs=1,
        default_args={
            "retries": 1,
            "execution_timeout": timedelta(hours=1),
            "on_failure_callback": refresh_failed,
        },
    ) as dag:
        histories: Any = read_history.expand(share=find_dags())
        shares: Any = find_parts(histories)
        results: Any = refresh_dags.partial(histories=histories).expand(share=shares)
        store_plans(histories, shares, results)
    return dag


def __getattr__(name: str) -> Any:
    # Made on demand, or a file that calls `maintenance_dag` would have the DAG twice.
    if name == "edgesched_refresh":
        return globals().setdefault(name, maintenance_dag())
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
