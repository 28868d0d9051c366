"""Judges settings on scenarios that the search never sees, and decides which one is used."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.objective import Key, Objective
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.drawn import draw
from airflow_edgesched.planning.scenarios.measures import Kind
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.scheduling.compiled import Floats

_HARMS = {
    Kind.HEAVY_RUN: "make a rare heavy run of {} longer",
    Kind.PINNED_TASK: "delay a task of {} that has a priority of its own",
    Kind.MISSED: "put the deadline of {} at risk",
    Kind.TIMEOUT: "bring {} too near to a timeout",
    Kind.UNREAD_TIMEOUT: "make a sensor of {} wait longer than it ever has. Its timeout cannot be "
    "read until that DAG opts in",
}


class Verdict(NamedTuple):
    name: str
    """Of what found the setting."""
    setting: Setting
    sums: Floats
    harm: Floats
    """By measure. Above 1, it is more than we allow."""
    key: Key

    @property
    def harmless(self) -> bool:
        return not (self.key.deadlocks or self.key.timeouts or self.key.later)


class Acceptance:
    def __init__(
        self, model: Model, unplanned: Setting, random: np.random.Generator, most: int | None = None
    ) -> None:
        self._model, tuned = model, model.parameters
        count = int(np.clip(tuned.judged_tasks // model.tasks_a_day, *tuned.judged_scenarios))
        self.objective = Objective(draw(model, random, min(count, most or count)), unplanned)
        # The author's order is what the others are set against, so there is no doubt about it.
        self.author = self._verdict("author", unplanned, self.objective.unplanned, doubt=0.0)

    def judge(self, name: str, setting: Setting, doubt: float = 1.0) -> Verdict:
        return self._verdict(name, setting, self.objective.scenarios.measure(setting), doubt)

    def _verdict(self, name: str, setting: Setting, sums: Floats, doubt: float) -> Verdict:
        harm, key = self.objective.harm(sums, doubt), self.objective.key(setting, sums, doubt)
        return Verdict(name, setting, sums, harm, key)

    def beats(self, one: Verdict, other: Verdict, gain: float) -> bool:
        """By the key. Where only run time differs, by the share `gain` and by more than chance."""
        if one.key[:-1] != other.key[:-1] or one.key.deadlocks:
            return one.key < other.key
        return one.key.cost < other.key.cost and self.saves(one, other, gain)

    def saves(self, one: Verdict, other: Verdict, gain: float) -> bool:
        """The share is of the DAGs that change, so that a long neighbour cannot hide a gain."""
        model, objective = self._model, self.objective
        differs = one.setting.weights != other.setting.weights
        differs[np.concatenate([one.setting.edges, other.setting.edges])] = True
        changed = model.deployment.leader[model.profile.dag_of[differs]]
        concerned = objective.is_run & np.isin(model.measures.dag, changed)
        before = other.sums[objective.usable][:, concerned].sum(axis=1).mean()
        saved, error = objective.saving(one.sums, other.sums)
        return bool(saved > max(model.parameters.clearly * error, (gain + 1e-12) * before))

    def late(self, verdict: Verdict) -> tuple[str, ...]:
        harm = self.objective.harm(verdict.sums, self._model.parameters.least_doubt)
        dags = self._model.measures.dag[(harm > 1) & (not verdict.harmless)]
        return tuple(self._model.deployment.dags[dag].id for dag in np.unique(dags))

    def refusal(self, tried: Sequence[Verdict], gain: float) -> str:
        """Why none of these beat the author's order."""
        ending = [verdict for verdict in tried if not verdict.key.deadlocks]
        if tried and not ending:
            return "every order found can deadlock"
        shorter = [v for v in ending if not v.harmless and self.saves(v, self.author, gain)]
        if not shorter:
            return f"no order found is clearly {gain:.0%} shorter"
        worst = min(shorter, key=lambda verdict: verdict.key).harm.argmax()
        measures = self._model.measures
        harm = _HARMS.get(measures.kind[worst], "make {} finish later")
        dag_id = self._model.deployment.dags[measures.dag[worst]].id
        return f"every shorter order found would {harm.format(dag_id)}"
