"""Runs generated DAGs with and without a plan on a real Airflow, and compares every end state."""

import json
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import count

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.parsing.edge_safety import are_safe, safe_ends
from airflow_edgesched.refresh.changes import ChangeSet, commit
from airflow_edgesched.sandbox.local_airflow import LocalAirflow, MeasuredRun
from airflow_edgesched.store import tags
from airflow_edgesched.store.dag_structure import DagStructure
from airflow_edgesched.store.record import Edges, Record, StoredPlan, keyed
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.live.postgres import airflow_on_postgres
from edgesched_experiments.live.safety_specs import DagSpec, generate_spec
from edgesched_experiments.table import Table

_DAGS_AT_ONCE = 25
_MOST_EDGES = 3


@dataclass(frozen=True)
class Comparison:
    spec: DagSpec
    as_written: MeasuredRun
    planned: MeasuredRun

    @property
    def gates(self) -> int:
        return sum(ti.task_id.startswith(tags.GATE) for ti in self.planned.instances)

    @property
    def differences(self) -> list[str]:
        before, after = end_states(self.as_written), end_states(self.planned)
        names = sorted(before.keys() | after.keys())
        return [
            f"{n}: {before.get(n)} became {after.get(n)}"
            for n in names
            if before.get(n) != after.get(n)
        ]


def end_states(run: MeasuredRun) -> dict[str, str | None]:
    own = {
        f"{ti.task_id}[{ti.map_index}]": ti.state
        for ti in run.instances
        if not tags.is_ours(ti.task_id)
    }
    return own | {"the run": run.state}


def run(bench: Bench) -> Iterator[Table]:
    with airflow_on_postgres({"core.parallelism": "6"}) as airflow:
        airflow.start()
        found = _compare_generated(airflow, 10 if bench.quick else bench.dags, bench.say)
    states = Counter(state for pair in found for state in end_states(pair.as_written).values())
    kinds = Counter(task.role or task.kind for pair in found for task in pair.spec.tasks)
    differing = [pair for pair in found if pair.differences]
    rows: list[list[object]] = [
        ["DAGs, each with at least one added edge", sum(pair.gates > 0 for pair in found)],
        ["added edges", sum(pair.gates for pair in found)],
        ["tasks by kind", ", ".join(f"{kind} {number}" for kind, number in kinds.most_common())],
        [
            "end states compared",
            ", ".join(f"{state} {number}" for state, number in states.most_common()),
        ],
        ["DAGs with any difference", len(differing)],
    ]
    yield Table(bench.title("With and without added edges", "measured"), ("what", "count"), rows)
    if differing:
        raise EdgeschedError(
            "; ".join(f"{pair.spec.name}: {pair.differences}" for pair in differing)
        )


def _compare_generated(
    airflow: LocalAirflow, total: int, say: Callable[[str], None]
) -> list[Comparison]:
    found: list[Comparison] = []
    planned = planned_specs()
    while len(found) < total:
        batch = [next(planned) for _ in range(min(_DAGS_AT_ONCE, total - len(found)))]
        found += _compare(airflow, batch)
        say(f"{len(found)} of {total} DAGs compared")
    return found


def planned_specs() -> Iterator[tuple[DagSpec, Record]]:
    """Random weights and random allowed edges: harsher than a planner, which adds few."""
    from airflow_edgesched.store.dag_structure import structure_of
    from edgesched_experiments.live.safety_dags import build

    for seed in count():
        spec, chance = generate_spec(seed), random.Random(seed)
        dag = structure_of(build(spec, f"{spec.name}_planned"))
        if pairs := _random_edges(dag, chance):
            weights = keyed(dict(zip(dag.tasks, chance.sample(range(1, 100), len(dag.tasks)))))
            plan = StoredPlan(weights, 0.0, Edges.of(pairs, "random"), weights)
            yield spec, Record("random edges", priorities=dag.priority_hash, plan=plan)


def _random_edges(dag: DagStructure, chance: random.Random) -> list[tuple[str, str]]:
    may_precede, may_follow = safe_ends(dag)
    options = [(a, b) for a in sorted(may_precede) for b in sorted(may_follow - dag.reachable([a]))]
    edges: list[tuple[str, str]] = []
    for edge in chance.sample(options, len(options)):
        if len(edges) < _MOST_EDGES and are_safe(dag, [*edges, edge]):
            edges.append(edge)
    return edges


def twins_file(specs: Sequence[DagSpec]) -> str:
    """Returns a DAG file with each DAG as written, and again as `<name>_planned`."""
    fields = json.dumps([asdict(spec) for spec in specs])
    return (
        "# Airflow DAGs\nimport json\nfrom edgesched_experiments.live.safety_dags import twins\n"
        f"twins(json.loads({fields!r}))\n"
    )


def _compare(airflow: LocalAirflow, batch: Sequence[tuple[DagSpec, Record]]) -> list[Comparison]:
    airflow.add_dag_file(batch[0][0].name, twins_file([spec for spec, _ in batch]))
    dag_ids = [spec.name + suffix for spec, _ in batch for suffix in ("", "_planned")]
    for dag_id in dag_ids:
        airflow.wait_for_dag(dag_id)
    records = {f"{spec.name}_planned": record for spec, record in batch}
    commit(airflow.source, lambda snapshot: (ChangeSet(records, {}, snapshot.ledger), None))
    airflow.reparse(dag_ids[0])
    runs = airflow.run_together(dag_ids)
    found = [Comparison(spec, runs[spec.name], runs[f"{spec.name}_planned"]) for spec, _ in batch]
    for pair, (_, record) in zip(found, batch):
        if record.plan and pair.gates != len(record.plan.edges.pairs):
            raise EdgeschedError(f"{pair.spec.name} ran without its edges, so it proves nothing")
    return found
