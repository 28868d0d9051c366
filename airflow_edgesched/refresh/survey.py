"""The deployment as a command finds it: its history, its stored plans, and the model of both."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from airflow_edgesched import settings
from airflow_edgesched.history.model import Modelled, build_model
from airflow_edgesched.history.reading import History, read_history, window_start
from airflow_edgesched.history.sources.base import Listing, Source
from airflow_edgesched.planning.budget import Budget, seconds_for
from airflow_edgesched.planning.plan import PlanOptions, Setting
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.scheduling.workload import as_edges
from airflow_edgesched.store import tags
from airflow_edgesched.store.packing import KEY_PREFIX

FIRST_RUN_NOISE = 0.2
"""How much a task is taken to vary until it has run twice."""


@dataclass(frozen=True)
class Survey:
    history: History
    variables: Mapping[str, str]

    @classmethod
    def read(
        cls, source: Source, listings: Mapping[str, Listing], planned: Sequence[str]
    ) -> Survey:
        """Of every DAG. Those in `planned` get older runs too, if they have done no work lately."""
        variables = source.read_variables(KEY_PREFIX)
        since = window_start(source, len(listings))
        return cls(read_history(source, list(listings), since, planned), variables)

    @cached_property
    def stored(self) -> dict[str, StoredDag]:
        dags = self.history.dags
        return {dag_id: StoredDag.of(dag.parsed, self.variables) for dag_id, dag in dags.items()}

    @cached_property
    def modelled(self) -> Modelled:
        authors = {dag_id: dag.author or dag.parsed for dag_id, dag in self.stored.items()}
        return build_model(self.history, authors)

    def in_use(self, as_written: Sequence[str] = ()) -> Setting:
        """The stored plans, except for those of the DAGs named."""
        operators = self.modelled.deployment.operators
        row = {operator.id: at for at, operator in enumerate(operators)}
        weights, edges = np.array([operator.weight for operator in operators], np.int64), []
        for dag_id, dag in self.stored.items():
            if not dag.plan or not dag.author or dag_id in as_written:
                continue
            if dag_id in self.modelled.deployment.dag_index:
                weights[[row[f"{dag_id}/{task}"] for task in dag.weights]] = list(
                    dag.weights.values()
                )
                named = dag.plan.edges.named(dag.author) * (
                    tags.mode_of(dag.author.tags) == "edges"
                )
                edges += [(row[f"{dag_id}/{a}"], row[f"{dag_id}/{b}"]) for a, b in named]
        return Setting(weights, as_edges(sorted(edges)))


def plan_options(dags: int, budget: float | None = None, use_policy: bool = True) -> PlanOptions:
    if budget is None:
        budget = seconds_for(dags, settings.search_seconds())
    gain = settings.min_gain()
    return PlanOptions(FIRST_RUN_NOISE, Budget(budget), min_gain=gain, use_policy=use_policy)
