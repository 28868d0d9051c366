"""Finds harm by comparing measured runs since a plan with measured runs before it.

No model takes part: one that is refitted to spoiled runs makes the author's order look as bad.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import median, stdev
from typing import NamedTuple

import networkx
import numpy as np

from airflow_edgesched.clock import clock
from airflow_edgesched.history.reading import DAY, History
from airflow_edgesched.history.runs import RecordedRun, ran
from airflow_edgesched.refresh.stored import StoredDag
from airflow_edgesched.store import deadlines, tags

RUNS_TO_JUDGE = 3
_LATEST_RUNS = 10
_SLOWER, _SLOWER_SECONDS, _CLEARLY = 1.15, 10.0, 4.0
_STUCK, _STUCK_SECONDS = 3.0, 300.0
_BY_CHANCE = 0.01
_MOST_BLAMED = 3

Runs = Sequence[RecordedRun]


class Harm(NamedTuple):
    what: str
    runs: Runs


def harmful_plans(history: History, stored: Mapping[str, StoredDag], now: float) -> dict[str, str]:
    """The DAGs whose plans should go, each with the reason."""
    splits = {
        dag_id: split
        for dag_id, dag in stored.items()
        if dag.plan and (split := _before_and_after(dag, history.dags[dag_id].recorded))
    }
    if not splits:
        return {}
    found, upstream = {}, _who_feeds_whom(history)
    settled = max((dag.record.withdrawn or 0 for dag in stored.values() if dag.record), default=0)
    for dag_id, (before, after) in splits.items():
        if harm := _harm(stored[dag_id], before, after, now):
            found[dag_id] = f"under its plan, {harm.what}"
    for began, planned in _by_first_day({dag_id: after for dag_id, (_, after) in splits.items()}):
        for dag_id in stored.keys() - splits.keys():
            # What happened before the last withdrawal has been answered by that.
            runs = history.dags[dag_id].recorded
            before = [r for r in runs if r.end < began and stored[dag_id].order_of(r) == "author"]
            after = [run for run in runs if run.end >= began and run.due >= settled]
            if harm := _harm(stored[dag_id], before, after, now):
                feeding = networkx.ancestors(upstream, dag_id)
                for culprit in _culprits(harm, before, planned, feeding):
                    found.setdefault(culprit, f"since its plan began, in another DAG {harm.what}")
    return found


def _by_first_day(planned: Mapping[str, Runs]) -> list[tuple[float, dict[str, Runs]]]:
    """The plans that began within a day of each other, and when the first of them did."""
    groups: list[tuple[float, dict[str, Runs]]] = []
    for dag_id, runs in sorted(planned.items(), key=lambda item: item[1][0].due):
        if not groups or runs[0].due >= groups[-1][0] + DAY:
            groups.append((runs[0].due, {}))
        groups[-1][1][dag_id] = runs
    return groups


def _before_and_after(dag: StoredDag, runs: Runs) -> tuple[Runs, Runs] | None:
    """Against the author's order while history still has it, and later against the last plan."""
    orders = [dag.order_of(run) for run in runs]
    if not orders or orders[-1] != "plan":
        return None
    if "author" in orders:
        first = len(orders) - orders[::-1].index("author")
        return [run for run, order in zip(runs, orders) if order == "author"], runs[first:]
    first = orders.index("plan")
    return runs[:first], runs[first:]


def _harm(dag: StoredDag, before: Runs, after: Runs, now: float) -> Harm | None:
    before, after = [run for run in before if not run.active], after[-_LATEST_RUNS:]
    if not before or not after:
        return None
    longest = max(run.seconds for run in before)
    stuck = [r for r in after if r.active and now - r.due > _STUCK * longest + _STUCK_SECONDS]
    for run in stuck:
        # One is enough if its tasks cannot get a slot: with `max_active_runs=1`, no second comes.
        if any(ti.state in ("scheduled", "queued", "running") for ti in run.last_tries()):
            return Harm(f"a run is stuck after {clock(now - run.due)}", [run])
    ended = [run for run in after if not run.active]
    return _failures(before, ended, stuck) or _slowness(dag, before, ended)


def _failed_tasks(run: RecordedRun) -> set[str]:
    failed = {ti.task_id for ti in run.last_tries() if ti.state == "failed"}
    return failed or ({"the run"} if run.run.state == "failed" else set())


def _failures(before: Runs, after: Runs, stuck: Runs) -> Harm | None:
    """A task that fails in most runs anyway, such as a data test, tells nothing."""
    earlier = [_failed_tasks(run) for run in before]
    usual = {t for t in set().union(*earlier) if sum(t in f for f in earlier) >= len(before) / 2}
    rate = (sum(bool(failed - usual) for failed in earlier) + 0.2) / (len(before) + 1)
    bad = [*(run for run in after if _failed_tasks(run) - usual), *stuck]
    count = len(after) + len(stuck)
    by_chance = sum(
        math.comb(count, k) * rate**k * (1 - rate) ** (count - k)
        for k in range(len(bad), count + 1)
    )
    if len(bad) >= 2 and by_chance < _BY_CHANCE:
        return Harm(f"{len(bad)} of {count} runs failed or are stuck, which was rare before", bad)
    return None


def _slowness(dag: StoredDag, before: Runs, after: Runs) -> Harm | None:
    before, after = _working(before), _working([*before, *after])
    after = [run for run in after if run.due > before[-1].due]
    if len(after) < RUNS_TO_JUDGE:
        return None
    old, new = ([math.log(max(run.seconds, 1e-3)) for run in runs] for runs in (before, after))
    was, took = (median(run.seconds for run in runs) for runs in (before, after))
    expected = was * _growth(before, after)
    predicted = dag.plan and dag.plan.predicted
    if predicted and tags.group_of(dag.parsed.tags):  # It may yield to the rest of its group.
        expected *= max(1.0, predicted[1] / max(predicted[0], 1e-9))
    own = [deadlines.deadline_of(dag.parsed.tags, run.due, run.run.logical, was) for run in after]
    in_time = all(deadline and run.seconds <= deadline.seconds for run, deadline in zip(after, own))
    # The spread without outliers, so that one heavy night before the plan does not hide harm.
    spread = 1.4826 * median(abs(value - median(old)) for value in old) if len(old) > 4 else 0.1
    error = max(spread, min(stdev(new), 0.3)) * math.sqrt(1 / len(old) + 1 / len(new))
    slower = took > max(_SLOWER * expected, expected + _SLOWER_SECONDS)
    lasting = min(run.seconds for run in after[-RUNS_TO_JUDGE:]) > expected
    if slower and lasting and not in_time and math.log(took / expected) > _CLEARLY * error:
        return Harm(f"runs take {clock(took)}, against {clock(was)} before (measured)", after)
    return None


def _working(runs: Runs) -> list[RecordedRun]:
    """Without the runs that found nothing to do."""
    counts = [sum(map(ran, run.last_tries())) for run in runs]
    return [run for run, count in zip(runs, counts) if count >= max(counts) / 3]


def _growth(before: Runs, after: Runs) -> float:
    """When nearly all tasks take longer, there is more data, and that is not the plan's doing."""

    def usual(runs: Runs) -> dict[str, float]:
        seconds: dict[str, list[float]] = {}
        for ti in (ti for run in runs for ti in run.last_tries() if ran(ti)):
            seconds.setdefault(ti.task_id, []).append((ti.end or 0) - (ti.start or 0))
        return {task: median(own) for task, own in seconds.items()}

    old, new = usual(before), usual(after)
    ratios = [new[task] / old[task] for task in old if task in new and old[task] > 0]
    added = sum(new[task] for task in new if task not in old) / max(sum(old.values()), 1e-9)
    return max(1.0, float(np.percentile(ratios or [1.0], 25, method="lower"))) + added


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
    harm: Harm, before: Runs, planned: Mapping[str, Runs], feeding: set[str]
) -> list[str]:
    """The planned DAGs that held the most slots while the harmed runs went on.

    A DAG can fail for reasons of its own. So unless its runs took longer, only a DAG that feeds it
    or shares one of its own pools is blamed.
    """
    longer = median(run.seconds for run in harm.runs) > _SLOWER * median(r.seconds for r in before)
    pools = {ti.pool for run in harm.runs for ti in run.last_tries()} - {"default_pool"}
    held = {}
    for dag_id, runs in planned.items():
        near = [
            (r, own) for r in harm.runs for own in runs if own.due < _until(r) and own.end > r.due
        ]
        held[dag_id] = sum(
            max(min(ti.end or _until(run), _until(run)) - max(ti.start or math.inf, run.due), 0)
            * (3 if dag_id in feeding or ti.pool in pools else longer or run.active)
            for run, own in near
            for ti in own.last_tries()
        )
    ranked = sorted((dag_id for dag_id in held if held[dag_id]), key=lambda dag_id: -held[dag_id])
    return [dag_id for dag_id in ranked[:_MOST_BLAMED] if held[dag_id] >= held[ranked[0]] / 2]


def _until(run: RecordedRun) -> float:
    return run.end + _STUCK_SECONDS * run.active
