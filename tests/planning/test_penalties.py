"""What a DAG's run time costs the descent. Each letter below is one task in one slot."""

from dataclasses import replace

import numpy as np

from airflow_edgesched.planning.search.improvement import improve
from airflow_edgesched.planning.search.penalties import Penalties
from airflow_edgesched.planning.search_params import PenaltyParams
from tests.planning.searches import OneSlot, flat

PARAMS = PenaltyParams()


def set_up(params=PARAMS):
    """as written  LLLLLLss"""
    judge = OneSlot(flat("L", 6), flat("s", 2))
    return judge, judge.evaluator.objective, Penalties(len(judge.search.problem.measures), params)


def with_delay(objective, tolerances):
    return objective.as_written + tolerances * objective.tolerance


def test_the_level_rises_while_the_gate_finds_a_dag_late_and_falls_once_it_does_not():
    judge, objective, penalties = set_up()
    first = penalties.rates(objective)
    penalties.follow(judge("sL"))
    assert (penalties.rates(objective) > first).all()
    for _ in range(3):
        penalties.follow(judge("Ls"))
    assert (penalties.rates(objective) == first).all()


def test_every_round_of_the_search_moves_the_level(monkeypatch):
    judge, followed = set_up()[0], []
    monkeypatch.setattr(Penalties, "follow", lambda self, result: followed.append(result))
    judge.search.meter.total = 1000
    found = improve(judge.search, judge.evaluator, [judge.trial(0, 1)])
    assert followed == [trial.candidate for trial in found] != []


def test_the_level_rises_for_one_late_dag_however_large_the_bound_is():
    judge, _, penalties = set_up()
    judge.evaluator.bound = 10.0
    penalties.follow(late := judge("sL"))
    assert late.risk < PARAMS.aimed_risk
    assert penalties.level > PARAMS.level_range[0]


def test_one_dag_that_stays_late_in_the_steps_does_not_raise_the_penalty_of_another():
    _, objective, penalties = set_up()
    late, margin, rates = with_delay(objective, np.array([3, 0.8])), np.zeros(2), []
    for _ in range(200):
        penalties.update(objective, late, margin)
        rates.append(penalties.rates(objective))
    assert rates[-1][0] > 5 * rates[-1][1]
    assert np.allclose(rates[-1][1], rates[0][1])


def test_a_dag_that_is_late_on_average_is_seen_to_be_so_through_the_noise():
    def usual_rate(params, noise):
        _, objective, penalties = set_up(params)
        rates = []
        for delay in np.random.default_rng(0).normal(0.3, noise, 400):
            penalties.update(objective, with_delay(objective, delay), np.ones(2))
            rates.append(penalties.rates(objective)[0])
        return np.median(rates)

    exact = usual_rate(PARAMS, 0)
    assert usual_rate(PARAMS, 2.5) > exact / 2
    assert usual_rate(replace(PARAMS, room_for_noise=0), 2.5) < exact / 3
