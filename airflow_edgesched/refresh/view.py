"""What a record keeps for people to look at. It is packed, because every parse reads the record."""

import base64
import zlib
from collections.abc import Sequence
from typing import Literal, TypeVar

from pydantic import BaseModel

from airflow_edgesched.forecast.figures import Forecast
from airflow_edgesched.history.runs import RecordedRun
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import StoredPlan, UnreadableRecordError

_MOST_BYTES = 64 * 2**20

_Model = TypeVar("_Model", bound=BaseModel)
Order = Literal["author", "plan", "other"]


class ObservedRun(BaseModel):
    run_id: str
    start: float
    seconds: float
    order: Order


class View(BaseModel):
    forecast: Forecast | None = None
    """Only while there is no plan. A plan keeps the forecast that it was made with."""
    observed: list[ObservedRun] = []
    notes: list[str] = []


def order_of_run(run: RecordedRun, dag: DagStructure, plan: StoredPlan | None) -> Order:
    """Told from the weights that Airflow stored on its task instances."""
    if plan:
        for weights in filter(None, (plan.weights, plan.fallback_weights)):
            is_authors = weights == list(dag.effective_weights.values())
            if run.ran_with(dict(zip(dag.tasks, weights))) and (
                run.start >= plan.created or not is_authors
            ):
                return "plan"
    return "author" if run.ran_with(dag.effective_weights) else "other"


def observe_runs(
    runs: Sequence[RecordedRun], dag: DagStructure, plan: StoredPlan | None
) -> list[ObservedRun]:
    return [
        ObservedRun(
            run_id=r.run_id, start=r.start, seconds=r.seconds, order=order_of_run(r, dag, plan)
        )
        for r in runs
        if not r.retried
    ]


def pack(model: BaseModel) -> str:
    return base64.b64encode(zlib.compress(model.model_dump_json().encode())).decode()


def unpack(text: str, model: type[_Model]) -> _Model:
    try:
        return model.model_validate_json(
            zlib.decompressobj().decompress(base64.b64decode(text), _MOST_BYTES)
        )
    except (ValueError, TypeError, zlib.error):
        raise UnreadableRecordError("its stored report is corrupt") from None
