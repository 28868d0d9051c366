"""The model's latest days, which refresh stores so that `forecast` need not read history.

It is only a cache. One that is missing, old, unreadable or of a newer format is made again.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from pydantic import TypeAdapter, ValidationError

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.entries import with_phases_from_ids
from airflow_edgesched.planning.parts import divide
from airflow_edgesched.planning.reasons import Cause, Reason
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.queues import Queue
from airflow_edgesched.scheduling.rearrange import DAY
from airflow_edgesched.scheduling.task import Run, Task
from airflow_edgesched.scheduling.workload import Workload
from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    UnreadableRecordError,
    fields_of,
    variables_for,
)

MODEL_KEY = f"{KEY_PREFIX}model"
MODEL_VERSION = 2
_DAYS = 3, 12
_TASKS = 25_000
"""It keeps as many days as hold this many tasks, within those two numbers."""
_MOST_STORED_TASKS = 40_000
"""A larger model would burden every read of our Variables, so it is not stored."""
_FRESH_FOR = 2 * DAY


@dataclass(frozen=True)
class _Day:
    name: str
    pools: dict[str, float]
    tasks: tuple[Task, ...]
    runs: tuple[Run, ...]
    queues: dict[str, Queue]
    loop_size: int


@dataclass(frozen=True)
class _Stored:
    format: int
    at: float
    dags: tuple[Dag, ...]
    operators: tuple[Operator, ...]
    latency: float
    days: list[_Day]
    misfits: dict[str, str]


@dataclass(frozen=True)
class RecentModel:
    deployment: Deployment
    misfits: dict[str, str]
    """The model cannot speak for these DAGs, each for this reason."""

    @classmethod
    def of(cls, survey: Survey) -> "RecentModel":
        if any(dag.draining for dag in survey.structures):  # Its runs under way need days too.
            undrained = {
                dag_id: replace(dag, parsed=replace(dag.parsed, draining=False))
                for dag_id, dag in survey.history.dags.items()
            }
            survey = Survey.of(replace(survey.history, dags=undrained), survey.variables)
        whole, misfits = survey.modelled.deployment, dict[str, str]()
        tasks = max(map(len, whole.days), default=1)
        latest = whole.days[-min(max(_TASKS // tasks, _DAYS[0]), _DAYS[1]) :]
        # A DAG that runs rarely still needs one day that shows it.
        seen, rare = {run.dag for day in latest for run in day.runs}, list[Workload]()
        for day in reversed(whole.days):
            if (dags := {run.dag for run in day.runs}) - seen and len(rare) < _DAYS[0]:
                seen, rare = seen | dags, [day, *rare]
        if whole.days and not all(fit.fits for fit in survey.backtest.fits.values()):
            for part in divide(whole):
                misfits |= {d: str(r) for d, r in survey.backtest.misfits(part.dag_ids).items()}
        for dag_id, dag in survey.history.dags.items():
            if not (dag.finished or dag.parsed.estimates):
                misfits[dag_id] = str(Reason(Cause.NO_HISTORY))
        left_out = survey.history.problems.keys() - seen
        misfits |= {dag_id: survey.history.problems[dag_id] for dag_id in left_out}
        return cls(replace(whole, days=(*rare, *latest)), misfits)

    @classmethod
    def stored(cls, variables: Mapping[str, str]) -> "RecentModel | None":
        with suppress(UnreadableRecordError, ValidationError, InputError):
            found = TypeAdapter(_Stored).validate_python(fields_of(MODEL_KEY, variables.get))
            if found.format <= MODEL_VERSION and abs(time.time() - found.at) < _FRESH_FOR:
                stored = found.days
                if found.format == 1:
                    stored = [
                        replace(d, tasks=with_phases_from_ids(d.tasks, d.runs)) for d in stored
                    ]
                days = tuple(
                    Workload.of(d.name, d.pools, d.tasks, d.runs, d.queues, d.loop_size)
                    for d in stored
                )
                deployment = Deployment(
                    "deployment", found.dags, found.operators, days, found.latency
                )
                return cls(deployment, found.misfits)
        return None


def model_variables(survey: Survey) -> dict[str, str]:
    model = RecentModel.of(survey)
    deployment = model.deployment
    if not 0 < sum(map(len, deployment.days)) <= _MOST_STORED_TASKS:
        return {}
    days = [
        _Day(
            d.name,
            dict(zip(d.pools, d.capacity.tolist())),
            d.tasks,
            d.runs,
            dict(d.queues),
            d.loop_size,
        )
        for d in deployment.days
    ]
    stored = _Stored(
        MODEL_VERSION,
        time.time(),
        deployment.dags,
        deployment.operators,
        deployment.latency,
        days,
        model.misfits,
    )
    fields = TypeAdapter(_Stored).dump_python(
        stored, mode="json", exclude_defaults=True, warnings=False
    )
    return variables_for(MODEL_KEY, fields, plain=False)
