"""What training on one deployment gains there. The model is for this benchmark alone."""

import json
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean

import numpy as np

from airflow_edgesched.files.deployment_file import deployment_document
from airflow_edgesched.planning.budget import Budget
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options
from edgesched_experiments.benchmarks.processes import run_module
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import Score, planned_weights, score
from edgesched_experiments.table import Table

_SEED, _TRAINED_AT, _DAYS = 100, 24, 12
_UNSEEN_SLOTS = 21, 23, 25, 27
_HEADERS = "planner", "simulations", "against no policy at 4,000", "DAGs later, in all"


def run(bench: Bench) -> Iterator[Table]:
    if not (path := bench.mozilla()):
        return
    short = refresh_options(Budget(evaluations=100))
    with tempfile.TemporaryDirectory() as folder:
        history = mozilla(path, _SEED, _TRAINED_AT).history(np.random.default_rng(0), _DAYS)
        (file := Path(folder, "night.json")).write_text(json.dumps(deployment_document(history)))
        bench.say("own_model: training")
        flags = ["--workloads", str(file), "--out", folder, *["--iterations", "2"] * bench.quick]
        usage = run_module("airflow_edgesched", "train", "priorities", *flags, env=dict(os.environ))
        own = short.with_checkpoint(f"{folder}/priorities.safetensors")
    control = replace(short, use_policy=False, budget=bench.simulations(4000))
    planners = {"own model": own, "shipped model": short, "no policy": control}
    scores: dict[str, list[Score]] = {name: [] for name in planners}
    for slots in _UNSEEN_SLOTS[: 1 if bench.quick else None]:
        night = mozilla(path, _SEED, slots)
        history = night.history(np.random.default_rng(50 + slots))
        for name, options in planners.items():
            scores[name].append(score(night, planned_weights(history, options)))
    rows = [
        [
            name,
            planners[name].budget.evaluations,
            f"{mean(a.share / b.share - 1 for a, b in zip(found, scores['no policy'])):+.1%}",
            sum(result.later for result in found),
        ]
        for name, found in scores.items()
    ]
    title = bench.title("A model trained on one night, on other days and slot counts")
    yield Table(title, _HEADERS, rows, f"Training took {usage.seconds:.0f} s (measured).")
