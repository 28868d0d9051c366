"""Our two DAGs. A DAG file needs one line to have them:

    from airflow_edgesched.dags import edgesched_forecast, edgesched_refresh

or these, to be told when something needs a person:

    from airflow_edgesched.dags import forecast_dag, maintenance_dag
    slack = SlackNotifier(text="{{ edgesched.message }}")
    maintenance_dag(notify=slack), forecast_dag(notify=slack)
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from datetime import timedelta
from functools import partial
from typing import Any

from airflow.sdk import DAG, get_current_context, task

from airflow_edgesched import settings
from airflow_edgesched.clock import listed, sentence
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import MAX_WEIGHT

__all__ = ["edgesched_forecast", "edgesched_refresh", "forecast_dag", "maintenance_dag"]  # noqa: F822

log = logging.getLogger("airflow_edgesched")

Notifier = Callable[[Any], Any]
Texts = Sequence[str]
_CAUSE = "cause"
_RUNS_AWAITING_APPROVAL = 32
"""A run that waits for a person must not hold up the next one, which may have a withdrawal."""


def _source() -> Any:
    from airflow_edgesched.airflow_io.rest import RestSource

    return RestSource.from_connection(settings.conn_id())


@contextmanager
def _step() -> Iterator[Any]:
    """It gives the module of the steps, and leaves the cause of a failure for `report_failure`."""
    try:
        from airflow_edgesched.refresh import maintenance

        yield maintenance
    except Exception as error:
        with suppress(Exception):
            ti = get_current_context()["ti"]
            ti.xcom_push(_CAUSE, f"in {ti.task_id}: {error}")
        raise


@task
def find_dags() -> list[str]:
    """Divides the DAGs among the readers."""
    with _step() as maintenance, _source() as source:
        return maintenance.divide_reading(source)


@task(max_active_tis_per_dagrun=4, show_return_value_in_logs=False)
def read_history(share: str) -> str:
    with _step() as maintenance, _source() as source:
        return maintenance.read(source, share)


@task(show_return_value_in_logs=False)
def find_parts(histories: Texts) -> list[str]:
    """Divides the parts that share no limit among the planners."""
    with _step() as maintenance, _source() as source:
        return maintenance.divide_planning(source, list(histories))


@task(max_active_tis_per_dagrun=4, show_return_value_in_logs=False)
def refresh_dags(histories: Texts, share: str) -> str:
    with _step() as maintenance:
        return maintenance.plan(list(histories), share)


def _announce(notifiers: Sequence[Notifier], source: Any, stored: Any) -> None:
    from airflow_edgesched.monitor import metrics

    metrics.emit_stored(source)
    outcomes, tell = stored.outcomes, partial(_tell, notifiers)
    for outcome in outcomes:
        print(f"{outcome.dag_id}: {outcome.action}: {outcome.reason}")
    if withdrawn := [outcome for outcome in outcomes if outcome.action == "withdrawn"]:
        reasons = " ".join(f"The plan of {o.dag_id} was {o.reason}." for o in withdrawn)
        tell("withdrawal", reasons, [outcome.dag_id for outcome in withdrawn])
    if at_risk := list(stored.newly_at_risk):
        tell("deadline_at_risk", f"The deadline of {listed(at_risk)} is now at risk.", at_risk)
    # A withdrawal has already said that the runs were not as forecast.
    if refuted := {
        d: c for d, c in stored.refuted.items() if d not in {o.dag_id for o in withdrawn}
    }:
        causes = " ".join(f"The forecast for {d} does not hold: {c}." for d, c in refuted.items())
        tell("forecast_refuted", causes, list(refuted))
    for trouble in stored.troubles:
        print(sentence(trouble))
    if stored.new_troubles:
        tell("needs_a_person", " ".join(map(sentence, stored.new_troubles)), [])
    if failed := [outcome.dag_id for outcome in outcomes if outcome.action == "failed"]:
        others = len(outcomes) - len(failed)
        rest = f" The other {others} were refreshed." if others else ""
        raise RuntimeError(f"Refresh failed for {', '.join(failed)}.{rest}")


def _report_failure(notifiers: Sequence[Notifier], task_ids: Texts) -> None:
    from airflow_edgesched.monitor import metrics

    ti, causes = get_current_context()["ti"], list[Any]()
    for task_id in task_ids:
        found = ti.xcom_pull(task_ids=task_id, key=_CAUSE)
        causes += filter(None, [found] if found is None or isinstance(found, str) else found)
    message = f"edgesched's refresh failed {causes[0] if causes else 'in a task that was killed'}"
    _tell(notifiers, "refresh_failed", message, [])
    with suppress(Exception), _source() as source:  # The connection may be what is broken.
        metrics.emit_stored(source)
    raise RuntimeError(message)  # It is the run's last task, and so decides the run's state.


def _tell(notifiers: Sequence[Notifier], event: str, message: str, dag_ids: list[str]) -> None:
    news = {"event": event, "message": message, "dag_ids": dag_ids}
    for notifier in notifiers:
        try:
            # A notifier renders its templates in place, so each message needs a copy.
            copy(notifier)({**get_current_context(), "edgesched": news})
        except Exception:
            log.exception("edgesched could not send this message: %s", message)


def _schedule(setting: str, text: str | None, max_active_runs: int = 1) -> Any:
    """To raise for a bad setting would break the user's file, with any other DAG in it."""
    try:
        if text == "@continuous" and max_active_runs > 1:
            raise ValueError("it does not go with approve=True")
        return _timetable(text)
    except Exception as error:
        log.warning(
            "edgesched's DAG runs only when triggered, because [%s] %s = %r is not valid (%s). "
            "Write a cron such as '0 3 * * *' or a preset such as '@daily', or leave it empty",
            settings.SECTION, setting, text, str(error).rstrip("."),
        )  # fmt: skip
        return None


def _timetable(text: str | None) -> Any:
    """A cron that has fired before the DAG is unpaused starts a run at once."""
    from airflow.configuration import conf
    from croniter import croniter

    try:
        from airflow.sdk import CronTriggerTimetable
    except ImportError:  # Airflow 3.1.
        from airflow.timetables.trigger import CronTriggerTimetable  # type: ignore[assignment]

    if text in (None, "@once", "@continuous"):
        return text
    zone = conf.get("core", "default_timezone")
    timetable = CronTriggerTimetable(
        str(text), timezone="UTC" if zone in ("utc", "system") else zone, run_immediately=True
    )
    timetable.validate()
    if croniter.is_valid(str(text)):  # Airflow has presets that croniter lacks.
        croniter(str(text)).get_next()  # Airflow accepts a cron that never fires.
    return timetable


def maintenance_dag(notify: Notifier | Sequence[Notifier] = (), approve: bool = False) -> DAG:
    """It makes the DAG `edgesched_refresh`.

    :param notify: Airflow notifiers, or functions of a context. They are called for a withdrawal,
        a failed refresh, a forecast that runs have refuted, a deadline that is newly at risk, and
        a cap or a Variable that needs a person.
        The context's `edgesched` has the `event`, a `message` and the `dag_ids`.
    :param approve: a change of plans waits for a person in Airflow's UI. A withdrawal never waits.
    """
    notifiers = [notify] if callable(notify) else list(notify)

    @task(retries=0)
    def store_plans(histories: Texts, shares: Texts, results: Texts) -> None:
        with _step() as maintenance, _source() as source:
            stored = maintenance.store_all(source, list(histories), list(shares), list(results))
            _announce(notifiers, source, stored)

    @task(retries=0, trigger_rule="one_failed")
    def report_failure(task_ids: Texts) -> None:
        _report_failure(notifiers, task_ids)

    most_runs = _RUNS_AWAITING_APPROVAL if approve else 1
    with DAG(
        tags.MAINTENANCE_DAG,
        description="Replans the DAGs that use @edgesched, from their recent runs.",
        schedule=_schedule("refresh_schedule", settings.refresh_schedule(), most_runs),
        catchup=False,
        max_active_runs=most_runs,
        default_args={"retries": 1, "execution_timeout": timedelta(hours=1)},
    ) as dag:
        histories: Any = read_history.expand(share=find_dags())
        shares: Any = find_parts(histories)
        results: Any = refresh_dags.partial(histories=histories).expand(share=shares)
        if approve:
            _store_once_approved(notifiers, histories, shares, results)
        else:
            store_plans(histories, shares, results)
        steps = list(dag.tasks)
        report_failure([step.task_id for step in steps]).set_upstream(steps)
    return dag


def _store_once_approved(notifiers: Sequence[Notifier], *planned: Any) -> None:
    from airflow.providers.standard.operators.hitl import ApprovalOperator

    @task(retries=0, multiple_outputs=True, show_return_value_in_logs=False)
    def propose(histories: Texts, shares: Texts, results: Texts) -> dict[str, str]:
        with _step() as maintenance, _source() as source:
            stored, proposal = maintenance.store_what_needs_no_approval(
                source, list(histories), list(shares), list(results)
            )
            _announce(notifiers, source, stored)
        if proposal is None:
            raise _skip()("No plan changes, so there is nothing to approve.")
        _tell(notifiers, "approval_needed", "New plans wait for approval in edgesched_refresh.", [])
        return proposal._asdict()

    @task(retries=0)
    def store_plans(document: str) -> None:
        with _step() as maintenance, _source() as source:
            _announce(notifiers, source, maintenance.store_approved(source, document))

    proposal: Any = propose(*planned)
    approval = ApprovalOperator(
        task_id="approve",
        subject="Apply these plans?",
        body=proposal["summary"],
        defaults="Reject",
        retries=0,
        execution_timeout=timedelta(days=1),
    )
    approval >> store_plans(proposal["document"])


def _skip() -> type[Exception]:
    try:
        from airflow.sdk.exceptions import AirflowSkipException
    except ImportError:  # Airflow 3.1.
        from airflow.exceptions import AirflowSkipException  # type: ignore[no-redef]
    return AirflowSkipException


def forecast_dag(notify: Notifier | Sequence[Notifier] = (), **task_arguments: Any) -> DAG:
    """It makes the DAG `edgesched_forecast`, whose one task goes ahead of all others.

    :param notify: as for `maintenance_dag`. They are called once for each run that will likely
        miss its deadline, and for a deadlock.
    :param task_arguments: arguments for the task, such as a `pool` or `queue` of its own.
    """
    notifiers = [notify] if callable(notify) else list(notify)
    first: dict[str, Any] = {
        "priority_weight": MAX_WEIGHT,
        "weight_rule": "absolute",
        "retries": 0,
        "execution_timeout": timedelta(minutes=20),
    }

    @task(**first | task_arguments)
    def renew_forecast() -> None:
        from airflow_edgesched.monitor import warnings

        with _source() as source:
            for news in warnings.renew_forecast(source):
                print(news.message)
                _tell(notifiers, *news)

    with DAG(
        "edgesched_forecast",
        description="Says when the runs under way will end, and warns before a deadline is missed.",
        schedule=_schedule("forecast_schedule", settings.forecast_schedule()),
        catchup=False,
        max_active_runs=1,
        tags=[tags.UNCOUNTED],
    ) as dag:
        renew_forecast()
    return dag


def __getattr__(name: str) -> Any:
    # They are made on demand, or a file that calls a function here would have its DAG twice.
    makers: dict[str, Callable[[], DAG]] = {
        "edgesched_refresh": maintenance_dag,
        "edgesched_forecast": forecast_dag,
    }
    if name in makers:
        return globals().setdefault(name, makers[name]())
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
