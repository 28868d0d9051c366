"""The tables of the headline's benchmark, from nights whose figures are given."""

import numpy as np

from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.deployments.blueprint import Blueprint, Pipeline, Step
from edgesched_experiments.live.scheduler import _later_dags, _means, _Nights
from edgesched_experiments.tpch.synthetic import synthetic_catalog


def test_only_a_dag_that_loses_both_5_percent_and_five_minutes_is_counted_and_named():
    names = "sooner", "a minute later", "later", "3% later"
    blueprint = Blueprint("b", [Pipeline(name, [0], [Step("t", 1)]) for name in names])
    before = np.array([[3000.0, 600, 1200, 20_000]] * 2)
    after = np.array([[1000.0, 660, 1500, 20_600], [1000, 660, 2100, 20_600]])
    bench = Bench(synthetic_catalog(), quick=False, say=print)
    given = bench, blueprint, _Nights(before, before), _Nights(after, 1.1 * before)
    means = _means(*given)
    assert [row[means.headers.index("DAGs later")] for row in means.rows] == [0, 1]
    assert _later_dags(*given).rows == [["later", "20.0", "30.0", "+50.0%", "+10.0%"]]
