"""What each part of the search is worth: the planner goes without one at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import mean

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.search_params import SearchParams, SearchPart
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.cases import Case, Kind, cases, in_processes
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.score import Score, planned_weights, score
from edgesched_experiments.table import Table

COUNTS = {
    Kind.NIGHTS: 2,
    Kind.PARTIAL: 3,
    Kind.SHORT: 4,
    Kind.GENERATED: 12,
    Kind.GENERATED_SHORT: 16,
    Kind.SMALL: 16,
    Kind.DRAWN: 18,
}
_NOTHING, _POLICY, _SEARCH = "nothing", "the policy", "all search"
_NOTE = (
    "Each cell is the mean run time as a share of the default order's, and in brackets the DAGs "
    "that end later by both 5% and 5 minutes, in all. Some of those make way for a deadline."
)


def _options(without: str, budget: Budget) -> PlanOptions:
    options = refresh_options(budget, use_policy=without != _POLICY)
    parts = frozenset(part for part in SearchPart if part == without)
    return replace(options, search=SearchParams(parts), use_search=without != _SEARCH)


def _trial(job: tuple[str, Budget, Case]) -> Score:
    without, budget, case = job
    blueprint, history = case.build()
    return score(blueprint, planned_weights(history, _options(without, budget)))


def row(bench: Bench, without: str, counts: Mapping[Kind, int]) -> dict[Kind, str]:
    bench.say(f"ablation: without {without}")
    chosen = cases(dict(counts), bench.mozilla())
    scores: dict[Kind, list[Score]] = {}
    jobs = [(without, bench.simulations(), case) for case in chosen]
    for case, found in zip(chosen, in_processes(_trial, jobs)):
        scores.setdefault(case.kind, []).append(found)
    return {
        kind: f"{mean(s.share for s in own):.3f} ({sum(s.later for s in own)})"
        for kind, own in scores.items()
    }


def run(bench: Bench) -> Iterator[Table]:
    counts = {Kind.DRAWN: 2} if bench.quick else COUNTS
    names = (_NOTHING, _POLICY) if bench.quick else (_NOTHING, _POLICY, _SEARCH, *SearchPart)
    rows = {name: row(bench, name, counts) for name in names}
    headers = ("without", *(f"{counts[kind]} {kind}" for kind in rows[_NOTHING]))
    table = [[str(name), *cells.values()] for name, cells in rows.items()]
    yield Table(bench.title("The planner without one of its parts"), headers, table, _NOTE)
