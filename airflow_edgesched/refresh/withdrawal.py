"""Decides which plans go for the harm in `evidence.py`, and when one is tried again."""

import math
from collections.abc import Mapping
from statistics import median
from typing import NamedTuple

import networkx

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.history.reading import History
from airflow_edgesched.history.runs.recorded import RecordedRun
from airflow_edgesched.ledger.state import MOST_RETRIES, Withdrawal
from airflow_edgesched.planning.later import Tolerance
from airflow_edgesched.refresh.evidence import (
    RUNS_TO_JUDGE,
    STUCK_SECONDS,
    WITHDRAWN_AT,
    Harm,
    Runs,
    failed_tasks,
    harm_to,
    usual_failures,
)
from airflow_edgesched.refresh.lost_deadlines import lost_deadline
from airflow_edgesched.scheduling.rearrange import DAY

_MOST_BLAMED = 3
_FORGOTTEN_AFTER = 90 * DAY
"""After this many seconds, a withdrawal no longer counts toward the next."""


class Blame(NamedTuple):
    where: str
    harm: str
    runs: Runs
    withdrawal: Withdrawal

    @property
    def reason(self) -> str:
        again = ". It will be tried again once the trouble has passed"
        return f"{self.where} {self.harm}{again if self.withdrawal.will_be_retried else ''}"


def harmful_plans(survey: Survey, now: float) -> dict[str, Blame]:
    """It finds the DAGs whose plans should go."""
    history, stored = survey.history, survey.stored
    runs = _runs_to_judge(survey)
    splits = {
        dag_id: split
        for dag_id, plan in survey.plans.items()
        if (split := _before_and_after(survey, runs[dag_id], plan.created))
    }
    if not splits:
        return {}

    def blame(dag_id: str, victim: str, harm: Harm) -> Blame:
        earlier = survey.state.withdrawals.get(dag_id)
        count = earlier.count + 1 if earlier and now - earlier.at < _FORGOTTEN_AFTER else 1
        withdrawal = Withdrawal(
            victim=victim,
            doubtful=harm.doubtful,
            slow_seconds=harm.slow_seconds,
            count=count,
            at=now,
        )
        where = "under its plan," if victim == dag_id else f"since its plan began, in {victim}"
        return Blame(where, harm.what, harm.runs, withdrawal)

    def harm_since(dag_id: str, before: Runs, after: Runs) -> Harm | None:
        """Good runs under earlier plans must not hide the harm of the latest ones."""
        latest = [run for run in after if survey.runs[run].period >= first_period]
        harm = harm_to(survey, dag_id, before, after, now)
        if harm is None and RUNS_TO_JUDGE <= len(latest) < len(after):
            harm = harm_to(survey, dag_id, before, latest, now)
        return harm or lost_deadline(survey, runs[dag_id])

    found, upstream = {}, _who_feeds_whom(history)
    first_period = survey.ledger.with_todays_plans[0].number
    for dag_id, (before, after) in splits.items():
        if harm := harm_since(dag_id, before, after):
            found[dag_id] = blame(dag_id, dag_id, harm)
    for began, planned in _by_first_day({dag_id: after for dag_id, (_, after) in splits.items()}):
        for dag_id in sorted(stored.keys() - splits.keys()):
            before = [run for run in runs[dag_id] if run.end < began and not survey.runs[run].plan]
            after = [run for run in runs[dag_id] if run.end >= began]
            if harm := harm_since(dag_id, before, after):
                feeding = networkx.ancestors(upstream, dag_id)
                for culprit in _culprits(survey.tolerance, harm, before, planned, feeding):
                    found.setdefault(culprit, blame(culprit, dag_id, harm))
    return found


def _runs_to_judge(survey: Survey) -> dict[str, list[RecordedRun]]:
    """What happened under plans that were then abandoned has been answered by that."""
    periods = {period.number: period for period in survey.ledger.periods}
    found: dict[str, list[RecordedRun]] = {dag_id: [] for dag_id in survey.stored}
    for run, entry in sorted(survey.runs.items(), key=lambda item: item[0].due):
        answered = entry.period in periods and periods[entry.period].is_answered_for(run.dag_id)
        if entry.order == "author" or (entry.order == "plan" and not answered):
            found[run.dag_id].append(run)
    return found


def may_try_again(survey: Survey, dag_id: str) -> bool:
    """A plan comes back once runs are well after weak evidence, or stay as slow without it."""
    withdrawal = survey.state.withdrawals.get(dag_id)
    if (
        withdrawal is None
        or withdrawal.count > MOST_RETRIES
        or withdrawal.victim not in survey.history.dags
    ):
        return False
    runs = [
        run for run in survey.history.dags[withdrawal.victim].finished if survey.kinds[run].is_timed
    ]
    # Each further try waits for more good runs.
    since = [run for run in runs if run.due > withdrawal.at][-RUNS_TO_JUDGE * withdrawal.count :]
    if len(since) < RUNS_TO_JUDGE * withdrawal.count:
        return False
    usual = usual_failures([run for run in runs if run.due <= withdrawal.at])
    if any(failed_tasks(run) - usual for run in since):
        return False
    return withdrawal.doubtful or median(run.seconds for run in since) >= (
        withdrawal.slow_seconds or math.inf
    )


def _by_first_day(planned: Mapping[str, Runs]) -> list[tuple[float, dict[str, Runs]]]:
    """It groups the plans that began within a day of each other, under the first one's time."""
    groups: list[tuple[float, dict[str, Runs]]] = []
    for dag_id, runs in sorted(planned.items(), key=lambda item: item[1][0].due):
        if not groups or runs[0].due >= groups[-1][0] + DAY:
            groups.append((runs[0].due, {}))
        groups[-1][1][dag_id] = runs
    return groups


def _before_and_after(survey: Survey, runs: Runs, plan: float) -> tuple[Runs, Runs] | None:
    """Compares with the runs as written while history has them, and later with the last plan's."""
    entries = [survey.runs[run] for run in runs]
    if not entries or entries[-1].plan != plan:
        return None
    written = [run for run, entry in zip(runs, entries) if entry.order == "author"]
    if written:
        return written, [r for r, e in zip(runs, entries) if e.plan and r.due > written[-1].due]
    first = [entry.plan for entry in entries].index(plan)
    return runs[:first], runs[first:]


def _who_feeds_whom(history: History) -> networkx.DiGraph:
    graph = networkx.DiGraph()
    graph.add_nodes_from(history.dags)
    for dag_id, dag in history.dags.items():
        graph.add_edges_from(
            (source, dag_id) for source, _ in history.asset_producers.get(dag_id, ())
        )
        for task in dag.parsed.tasks.values():
            others = filter(None, (task.awaited_dag, task.triggered_dag))
            graph.add_edges_from((other, dag_id) for other in others)
    return graph


def _culprits(
    tolerance: Tolerance, harm: Harm, before: Runs, planned: Mapping[str, Runs], feeding: set[str]
) -> list[str]:
    """It finds the planned DAGs that held the most slots while the harmed runs went on.

    A DAG can fail for reasons of its own. So unless its runs took longer, only a DAG that feeds it
    or shares one of its own pools is blamed.
    """
    longer = bool(harm.slow_seconds) or tolerance.is_later(
        median(run.seconds for run in before), median(r.seconds for r in harm.runs), WITHDRAWN_AT
    )
    pools = {ti.pool for run in harm.runs for ti in run.last_tries()} - {"default_pool"}
    held = {}
    for dag_id, runs in planned.items():
        near = [
            (r, other)
            for r in harm.runs
            for other in runs
            if other.due < _until(r) and other.end > r.due
        ]
        held[dag_id] = sum(
            max(min(ti.end or _until(run), _until(run)) - max(ti.start or math.inf, run.due), 0)
            * (3 if dag_id in feeding or ti.pool in pools else longer or run.active)
            for run, other in near
            for ti in other.last_tries()
        )
    ranked = sorted((dag_id for dag_id in held if held[dag_id]), key=lambda dag_id: -held[dag_id])
    return [dag_id for dag_id in ranked[:_MOST_BLAMED] if held[dag_id] >= held[ranked[0]] / 2]


def _until(run: RecordedRun) -> float:
    return run.end + STUCK_SECONDS * run.active
