"""One history gives one plan, whichever vector instructions the processor has."""

import hashlib
import os
import subprocess
import sys

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.observation import observe
from airflow_edgesched.scheduling.orders import run_rule
from edgesched_experiments.deployments.generator import generate_deployment


def digests():
    """The scores are among them, since a last bit that differs changes only some plans."""
    night = generate_deployment(np.random.default_rng(4), 12, 150, crowding=2.0)
    several = night.history(np.random.default_rng(0))
    largest = max(night.pipelines, key=lambda pipeline: len(pipeline.steps))
    lone = night.history(np.random.default_rng(0), 10, lambda pipeline: pipeline is largest)
    found = []
    for history in (several, lone):
        plan = make_plan(Problem(history, 0.2), PlanOptions(0.2, Budget(evaluations=1000)))
        found += [plan.order.weights, plan.candidate.sums, np.array(plan.candidate.score)]
    seen, policy = observe(run_rule(night.day, "cp"), "cp", sees_schedule=True), load_policy()
    found.append(policy.start_log_probabilities(policy.embed(seen), seen.can_start))
    return [hashlib.sha256(values.tobytes()).hexdigest() for values in found]


def test_an_older_processor_makes_the_same_plans():
    """Numba's target stays, because another one would compile every kernel again."""
    here, extensions = digests(), np.show_config("dicts")["SIMD Extensions"]
    older = {
        "NPY_DISABLE_CPU_FEATURES": " ".join(extensions.get("found", ())),
        "OPENBLAS_CORETYPE": "Nehalem",
        "PYTHONHASHSEED": "1",
    }
    there = subprocess.check_output([sys.executable, __file__], env=os.environ | older, text=True)
    assert there.split() == here


if __name__ == "__main__":
    print(*digests())
