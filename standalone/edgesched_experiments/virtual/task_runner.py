"""Runs a task with the Task SDK's own runner, through the versioned requests of the task API."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pkgutil import resolve_name
from typing import Any
from uuid import UUID

import psutil
import structlog
from airflow.sdk.api.client import ServerResponseError
from airflow.sdk.definitions._internal.contextmanager import _CURRENT_CONTEXT
from airflow.sdk.execution_time import task_runner
from airflow.sdk.execution_time.supervisor import (
    SERVER_TERMINATED,
    InProcessSupervisorComms,
    InProcessTestSupervisor,
)

from edgesched_experiments.virtual import versions
from edgesched_experiments.virtual.clock import Killed, Process
from edgesched_experiments.virtual.dag_folder import DagFolder
from edgesched_experiments.virtual.task_api import client_for

Durations = Callable[[Any], float | None]
"""Takes a running task instance. Returns the seconds that stand in for its operator's work, or None
to run the operator's own code. An error that it raises fails the task."""

_log = structlog.get_logger(logger_name="task")


class Supervisor(InProcessTestSupervisor):
    """Passes one process's requests on to the task API."""

    process: Process
    last_heartbeat: float

    @classmethod
    def of_this_process(cls, ti_id: UUID) -> "Supervisor":
        supervisor = cls(
            id=ti_id, pid=os.getpid(), process=psutil.Process(), process_log=_log,
            client=client_for(ti_id),
        )  # fmt: skip
        supervisor.process, supervisor.last_heartbeat = Process.current(), time.time()  # type: ignore[assignment]
        supervisor.comms = InProcessSupervisorComms(supervisor=supervisor)
        task_runner.SUPERVISOR_COMMS = supervisor.comms  # type: ignore[assignment]
        return supervisor

    def heartbeat(self) -> None:
        """Ends the task if the server no longer wants it, as after a person has cleared it."""
        self.last_heartbeat = time.time()
        try:
            self.client.task_instances.heartbeat(self.id, pid=self.pid)
        except ServerResponseError:
            self._terminal_state = SERVER_TERMINATED
            raise Killed from None

    def send_msg(self, msg: Any, request_id: int, error: Any = None, **dump_opts: Any) -> None:
        """Validates an answer, as a real task does. Airflow 3.1 leaves times as text until then."""
        checked = msg and type(msg).model_validate(msg.model_dump(warnings=False, **dump_opts))
        super().send_msg(checked, request_id, error, **dump_opts)

    def _handle_request(self, *arguments: Any) -> None:
        # The runner catches `Killed` and reports a failure, which a dead process could not do.
        if self.process.killed or self._terminal_state == SERVER_TERMINATED:
            raise Killed
        super()._handle_request(*arguments)


class TaskRunner:
    def __init__(self, dags: DagFolder, durations: Durations) -> None:
        self._dags, self._durations = dags, durations
        self.supervisors: list[Supervisor] = []

    def run(self, workload: Any) -> bool:
        """Runs a task or a deadline's callback. Returns False if a worker would report an error."""
        if not hasattr(workload, "ti"):
            return _run_callback(workload.callback.data)
        task = self._dags.task_on_a_worker(workload.ti.dag_id, workload.ti.task_id)
        supervisor = Supervisor.of_this_process(workload.ti.id)
        supervisor.ti = workload.ti
        try:
            from_server = supervisor.client.task_instances.start(
                supervisor.id, supervisor.pid, versions.utcnow()
            )
        except ServerResponseError:
            return False
        if task is None:
            return False
        ti = task_runner.RuntimeTaskInstance.model_construct(
            **workload.ti.model_dump(exclude_unset=True),
            task=task,
            _ti_context_from_server=from_server,
            max_tries=from_server.max_tries,
            start_date=versions.utcnow(),
            state="running",
        )
        self.supervisors.append(supervisor)
        try:
            self._execute(ti)
        except Killed:
            if supervisor.process.killed:
                raise
        finally:
            self.supervisors.remove(supervisor)
        with suppress(ServerResponseError):
            supervisor.update_task_state_if_needed()
        return True

    def _execute(self, ti: Any) -> None:
        context = ti.get_template_context()
        state, _, error = task_runner.run(ti, context, _log)
        task_runner.finalize(ti, state, context, _log, error)

    @contextmanager
    def standing_in(self) -> Iterator[None]:
        """Lets `durations` replace an operator's work. Timeouts and callbacks stay Airflow's."""
        real = task_runner._execute_task

        def execute_task(context: Any, ti: Any, log: Any) -> Any:
            own = ti.task.execute

            def execute(context: Any) -> Any:
                seconds = self._durations(ti)
                return own(context=context) if seconds is None else time.sleep(seconds)

            vars(ti.task)["execute"] = execute  # The runner has made a copy for this try.
            return real(context=context, ti=ti, log=log)

        task_runner._execute_task = execute_task
        try:
            yield
        finally:
            task_runner._execute_task = real


def own_globals() -> Callable[[], AbstractContextManager[None]]:
    """Returns a `turn` for a process, since the Task SDK keeps its one task in two globals."""
    own: dict[str, Any] = {}
    contexts: list[Any] = []
    module = vars(task_runner)

    @contextmanager
    def turn() -> Iterator[None]:
        module.update(own)
        _CURRENT_CONTEXT[:] = contexts
        try:
            yield
        finally:
            if "SUPERVISOR_COMMS" in module:
                own["SUPERVISOR_COMMS"] = module.pop("SUPERVISOR_COMMS")
            contexts[:] = _CURRENT_CONTEXT
            _CURRENT_CONTEXT.clear()

    return turn


def _run_callback(data: dict[str, Any]) -> bool:
    try:
        resolve_name(data["path"])(**data.get("kwargs", {}))
    except Exception:
        _log.exception("The callback failed")
        return False
    return True
