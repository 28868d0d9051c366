"""The backtest, on days whose recorded times are set by hand."""

from dataclasses import replace

import numpy as np
import pytest

from airflow_edgesched.analysis.backtest import Backtest
from airflow_edgesched.planning.reasons import Cause
from airflow_edgesched.scheduling.replay import replay, run_times
from edgesched_experiments.deployments.blueprint import Blueprint
from tests.planning.searches import flat


def recorded(factors):
    """Each DAG's runs took its factor times what the model says."""
    history = Blueprint("b", [flat(name, 3) for name in factors], 2).history(
        np.random.default_rng(0)
    )
    days = []
    for day, operator in zip(history.days, history.operator_of):
        seconds = run_times(day, replay(day, history.weights[operator]).finishes)
        runs = (replace(run, recorded=s * factors[run.dag]) for run, s in zip(day.runs, seconds))
        days.append(replace(day, runs=tuple(runs)))
    return Backtest(replace(history, days=tuple(days)))


@pytest.mark.parametrize(
    ("factor", "said"), [(2.0, "the time goes between them"), (0.5, "were quicker")]
)
def test_one_dag_that_does_not_fit_is_left_alone_with_the_evidence(factor, said):
    misfits = recorded({"a": 1, "b": 1.05, "c": 0.95, "d": factor}).misfits("abcd")
    assert {dag: reason.cause for dag, reason in misfits.items()} == {"d": Cause.MISFIT}
    assert said in str(misfits["d"])


def test_where_many_do_not_fit_their_neighbours_are_left_alone_too():
    assert recorded({"a": 1, "b": 2, "c": 2}).misfits("abc")["a"].cause is Cause.NEIGHBOURS_MISFIT
