"""What the suites share: their workloads, their budgets and how a plan is scored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import numpy as np

from airflow_edgesched.analysis.file_plans import as_deployment
from airflow_edgesched.files.workload_file import read_workload
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.methods import find_method
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.planner import make_plan
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.planning.scenarios import draw
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.paper.published import PUBLISHED_DAGS
from edgesched_experiments.tpch.catalog import PAPER_POOLS, Catalog
from edgesched_experiments.tpch.locate import data_folder

NOISE = 0.25
_SCORING_SEED = 987_654


@dataclass(frozen=True)
class Bench:
    catalog: Catalog
    quick: bool
    say: Callable[[str], None]
    dags: int = 300

    def budget(self, seconds: float) -> Budget:
        return Budget(seconds / 20 if self.quick else seconds)

    def simulations(self, count: int | None = None) -> Budget:
        """For the planner. The default is that of refresh."""
        return Budget(evaluations=min(count or 400, 400) if self.quick else count)

    def title(self, text: str, kind: str = "simulated") -> str:
        labels = [kind, *["synthetic data"] * self.catalog.synthetic, *["quick form"] * self.quick]
        return f"{text} ({', '.join(labels)})"

    def test_set(self, name: str, pool: int) -> list[Workload]:
        sequences = self.catalog.test_sets[name][: 1 if self.quick else None]
        return [self.catalog.workload(sequence, pool) for sequence in sequences]

    def paper_cells(self) -> dict[tuple[int, int], list[Workload]]:
        pools = PAPER_POOLS[: 1 if self.quick else None]
        return {(p, n): self.test_set(f"paper-{n}", p) for p in pools for n in PUBLISHED_DAGS}

    def files(self, folder: str, pattern: str = "*.json") -> list[Path]:
        shared = data_folder()
        found = sorted((shared / folder).glob(pattern)) if shared else []
        if not found:
            self.say(f"Left out: EDGESCHED_DATA has no {folder}/")
        return found[: 5 if self.quick else None]

    def mozilla(self) -> Path | None:
        return next(iter(self.files("deployments", "mozilla.json")), None)

    def workloads(self, folder: str) -> list[Workload]:
        return [read_workload(path) for path in self.files(folder)]


def mean_makespan(
    method: str, workloads: Sequence[Workload], budget: Budget, seed: int = 0
) -> float:
    solve = find_method(method)
    return mean(
        solve(workload, budget, seed + at).makespan for at, workload in enumerate(workloads)
    )


def plan_of(workload: Workload, options: PlanOptions) -> Order:
    """Returns weights by task. The deployment is that of `edgesched plan`, with its cautions."""
    deployment = as_deployment(workload, "weights")
    weights = make_plan(Problem(deployment, options.noise), options).order.weights
    return Order(weights[deployment.operator_of[0]])


def share_of_default(workload: Workload, order: Order, noise: float = NOISE) -> float:
    """Mean makespan over that of Airflow's default, on 500 scenarios that no planner has seen."""
    problem = Problem(Deployment.of(workload), noise)
    scenarios = draw(problem, np.random.default_rng(_SCORING_SEED), 500)
    default = scenarios.measure(Order(problem.deployment.weights))[:, 0].mean()
    return float(scenarios.measure(order)[:, 0].mean() / default)
