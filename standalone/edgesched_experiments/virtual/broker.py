"""The stand-in for Celery: an executor, a broker that serves in order of arrival, and workers."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from airflow.configuration import conf
from airflow.executors.base_executor import BaseExecutor

from edgesched_experiments.virtual import versions
from edgesched_experiments.virtual.clock import Clock, Process
from edgesched_experiments.virtual.database import Database
from edgesched_experiments.virtual.task_runner import TaskRunner, own_globals

START_UP = 0.5
"""Seconds from a worker's taking a task to its start, as on an idle real worker."""


@dataclass(frozen=True)
class Worker:
    slots: float = math.inf
    queues: Collection[str] | None = None
    """None stands for every queue."""
    host: str = "worker"


@dataclass(eq=False)
class _Message:
    key: Any
    workload: Any
    queue: str
    worker: int | None = None
    """The worker that has taken it, by its place in the list."""
    process: Process | None = None


class Broker:
    def __init__(
        self, clock: Clock, database: Database, runner: TaskRunner, on_result: Callable[[], None]
    ) -> None:
        self._clock, self._database, self._runner = clock, database, runner
        self._on_result = on_result
        self._workers: list[Worker] = []
        self._served: dict[int, int] = {}
        self.messages: list[_Message] = []
        self.executor: BaseExecutor | None = None

    def add_worker(self, worker: Worker) -> None:
        self._workers.append(worker)
        self._serve()

    def publish(self, key: Any, workload: Any) -> None:
        queue = workload.ti.queue if hasattr(workload, "ti") else "default"
        self.messages.append(_Message(key, workload, queue))
        self._serve()

    def revoke(self, key: Any) -> None:
        self.messages = [m for m in self.messages if m.key != key or m.process]

    def send_heartbeats(self) -> None:
        """Sends those that the scheduler would miss, or that would tell a worker to stop."""
        running = self._database.rows("SELECT id FROM task_instance WHERE state = 'running'")
        ids = {ti_id.replace("-", "") for (ti_id,) in running}
        patience = conf.getint("scheduler", "task_instance_heartbeat_timeout")
        for supervisor in list(self._runner.supervisors):
            silent = self._clock.now - supervisor.last_heartbeat >= patience
            if silent or supervisor.id.hex not in ids:
                supervisor.process.resume(supervisor.heartbeat)

    def _serve(self) -> None:
        busy = [m.worker for m in self.messages]
        free = [worker.slots - busy.count(at) for at, worker in enumerate(self._workers)]
        for message in (m for m in self.messages if m.worker is None):
            # Idle workers take turns, as they do on a real broker.
            for at in sorted(range(len(free)), key=lambda at: self._served.get(at, 0)):
                worker = self._workers[at]
                if free[at] > 0 and (worker.queues is None or message.queue in worker.queues):
                    free[at] -= 1
                    self._served[at] = max(self._served.values(), default=0) + 1
                    work = partial(self._work, message)
                    message.worker = at
                    message.process = Process(self._clock, work, worker.host, own_globals())
                    self._clock.at(self._clock.now + START_UP, message.process.resume)
                    break

    def _work(self, message: _Message) -> None:
        succeeded = self._runner.run(message.workload)
        self.messages.remove(message)
        if self.executor and message.key in self.executor.running:
            (self.executor.success if succeeded else self.executor.fail)(message.key)
        self._on_result()
        self._serve()


class BrokerExecutor(BaseExecutor):
    """An executor that leaves the order of one loop's tasks to this version's `BaseExecutor`."""

    def __init__(self, broker: Broker) -> None:
        super().__init__(parallelism=conf.getint("core", "parallelism"))
        versions.accept_callbacks(self)
        self._broker, broker.executor = broker, self

    def _process_workloads(self, workloads: Sequence[Any]) -> None:
        for workload in workloads:
            key = versions.dequeue(self, workload)
            self.running.add(key)
            self._broker.publish(key, workload)

    def revoke_task(self, *, ti: Any) -> None:
        self.running.discard(ti.key)
        self._broker.revoke(ti.key)

    def try_adopt_task_instances(self, tis: Sequence[Any]) -> Sequence[Any]:
        known = {message.key for message in self._broker.messages}
        self.running.update(ti.key for ti in tis if ti.key in known)
        return [ti for ti in tis if ti.key not in known]

    def end(self) -> None:
        self._broker.executor = None
