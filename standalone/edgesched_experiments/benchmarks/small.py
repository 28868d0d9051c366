"""What a small deployment can expect. It has fewer short DAGs to let through than a large one."""

from collections.abc import Iterator
from statistics import mean, median

import numpy as np

from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.deployments.generator import generate_deployment
from edgesched_experiments.deployments.score import planned_weights, score
from edgesched_experiments.table import Table

_DAGS, _TASKS, _CROWDING = 8, 80, 1.5


def run(bench: Bench) -> Iterator[Table]:
    options, scores = refresh_options(bench.simulations()), []
    for seed in range(2 if bench.quick else 16):
        random = np.random.default_rng([8, seed])
        blueprint = generate_deployment(random, _DAGS, _TASKS, _CROWDING, hourly=0)
        scores.append(score(blueprint, planned_weights(blueprint.history(random), options)))
    shares = [found.share for found in scores]
    row = [f"{figure(shares):.3f}" for figure in (mean, median, min, max)]
    yield Table(
        bench.title(f"{len(scores)} generated deployments of {_DAGS} DAGs, as a share of default"),
        ("mean", "median", "best", "worst", "DAGs later, in all"),
        [[*row, sum(found.later for found in scores)]],
    )
