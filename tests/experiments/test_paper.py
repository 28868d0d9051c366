from statistics import mean

import pytest

from airflow_edgesched.scheduling.orders import run_rule
from edgesched_experiments.paper.published import PUBLISHED
from edgesched_experiments.tpch.locate import find_catalog

WHOLE_SLOTS = {
    (600, 5): (21.29, 18.08, 17.73), (600, 10): (58.34, 45.07, 44.88), (600, 20): (87.62, 70.27, 70.71),
    (900, 5): (14.55, 11.94, 13.26), (900, 10): (38.45, 33.40, 33.04), (900, 20): (61.04, 53.71, 50.93),
    (1800, 5): (8.49, 7.11, 8.77), (1800, 10): (19.38, 16.10, 16.81), (1800, 20): (29.47, 24.05, 25.02),
}  # fmt: skip


@pytest.mark.parametrize(("pool", "dags"), WHOLE_SLOTS)
@pytest.mark.parametrize("fractional", [True, False])
def test_the_27_baseline_cells(data, pool, dags, fractional):
    catalog, row = find_catalog(), PUBLISHED["real", pool, dags]
    workloads = [catalog.workload(s, pool, fractional) for s in catalog.test_sets[f"paper-{dags}"]]
    ours = [mean(run_rule(w, rule).makespan for w in workloads) for rule in ("sjf", "cp", "tetris")]
    expected = (row.sjf, row.cp, row.tetris) if fractional else WHOLE_SLOTS[pool, dags]
    assert ours == pytest.approx(expected, abs=0.01)


def test_an_experiment_without_data_is_labelled_and_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("EDGESCHED_DATA", raising=False)
    config, out = tmp_path / "tiny.yaml", tmp_path / "out"
    config.write_text("name: tiny\ndags: [5]\npools: [900]\nsequences: 2")
    code, printed, _ = cli("experiment", config, "--out", out)
    tables = (out / "tables.md").read_text()
    assert (code, "synthetic" in printed) == (0, True)
    assert all("synthetic" in line for line in tables.splitlines() if line.startswith("###"))
    assert all("synthetic" in line for line in (out / "results.csv").read_text().splitlines()[1:])
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")

    next(out.glob("measured/*/*.json")).unlink()
    assert "3 already measured" in cli("experiment", config, "--out", out)[2]
    assert (out / "tables.md").read_text() == tables


def test_the_simulated_benchmarks_run(cli, tmp_path):
    code, printed, _ = cli(
        "benchmark", "policy", "planner", "forecast", "--quick", "--synthetic", "--out", tmp_path
    )
    assert code == 0
    assert all(
        "synthetic data, quick form" in line for line in printed.splitlines() if "###" in line
    )
    assert (tmp_path / "planner-1.csv").read_text().startswith("workloads,")
