"""What a small deployment can expect. It has fewer short DAGs to let through than a large one."""

from collections.abc import Iterator
from statistics import mean, median

from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.cases import SMALL_DAGS, Kind, cases
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.score import planned_weights, score
from edgesched_experiments.table import Table


def run(bench: Bench) -> Iterator[Table]:
    options, scores = refresh_options(bench.simulations()), []
    for case in cases({Kind.SMALL: 2 if bench.quick else 16}, None):
        blueprint, history = case.build()
        scores.append(score(blueprint, planned_weights(history, options)))
    shares = [found.share for found in scores]
    row = [f"{figure(shares):.3f}" for figure in (mean, median, min, max)]
    yield Table(
        bench.title(
            f"{len(scores)} generated deployments of {SMALL_DAGS} DAGs, as a share of default"
        ),
        ("mean", "median", "best", "worst", "DAGs later, in all"),
        [[*row, sum(found.later for found in scores)]],
    )
