"""Goes on searching, beyond the budget, for the DAGs that come out late on new scenarios."""

from collections.abc import Callable
from itertools import count

import numpy as np

from airflow_edgesched.planning.acceptance import Score, Verdict, judge, score
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.descent import Descent, hurried
from airflow_edgesched.planning.objective import Objective
from airflow_edgesched.planning.order import Order
from airflow_edgesched.planning.search import Search
from airflow_edgesched.planning.shortlist import Shortlist
from airflow_edgesched.planning.starts import halfway_to_written, light_dags_first

_REPAIRS, _EVALUATIONS_A_REPAIR = 6, 1500
_CAUTIOUS_PRICE, _SCENARIOS = 30.0, 16

Repair = Callable[[Objective, Order, Score], Order]


def repaired(
    search: Search, order: Order, judged: int, repair: Repair
) -> tuple[Objective, Verdict]:
    """Each try is judged on scenarios of its own. Returns the best, a harmless one if any."""
    tries = []
    for number in range(_REPAIRS + 1):
        objective = search.objective(judged)
        verdict = judge(objective, search.setting(order))
        found = score(objective, verdict)
        tries.append(((not verdict.harmless, found.value), objective, verdict))
        passed = any(own.harmless for *_, own in tries)
        done = (verdict.harmless and found.likely_on_time) or (passed and number >= 3)
        if done or found.value == np.inf or number == _REPAIRS:
            break
        order = repair(objective, order, found)
    return min(tries, key=lambda own: own[0])[1:]


def by_hurrying(search: Search, descent: Descent) -> Repair:
    """For a new plan, in which any weight may change."""
    pressed, tries = search.for_moves(), count()

    def repair(objective: Objective, order: Order, found: Score) -> Order:
        pressed.press(found.at_risk)
        overtime = _overtime(search, 1)
        own = pressed.fork(overtime)
        number = next(tries)
        # The other choice is a plan that gains far less, so each try may give up more.
        own.margins = found.margins - 0.1 * number * found.at_risk
        if not search.moves_help:
            return hurried(own, descent.go_on(order, overtime, 0.12), 0.3)
        best = Shortlist(search, objective, 2.0**number)
        best.show("", order)
        if not best.score.likely_on_time and number % 2:
            start = halfway_to_written(search.model.profile, order) if number == 3 else order
            best.show("", descent.go_on(start, overtime, 0.4 if number == 3 else 0.12))
        best.show("", hurried(own, best.order, 0.25))
        if not best.score.likely_on_time:
            best.show("", own.improve(best.order, 1.0, rounds=1))
        return best.order

    return repair


def by_moves(search: Search) -> Repair:
    own = search.fork(count=max(search.count, _SCENARIOS))

    def repair(objective: Objective, order: Order, found: Score) -> Order:
        own.press(found.at_risk)
        return own.fork(_overtime(search, 1)).improve(order, 1.0, rounds=1)

    return repair


def cautious(search: Search, judged: int) -> tuple[Objective, Verdict]:
    """For when no repair helps: it begins next to the author's order, and harm is dear at once."""
    own = search.fork(_overtime(search, 4), max(search.count, _SCENARIOS), _CAUTIOUS_PRICE)
    order = own.best_of(light_dags_first(search.model.profile, search.limits))
    return repaired(own, own.improve(order, 1.0, rounds=4), judged, by_moves(own))


def _overtime(search: Search, repairs: int) -> Budget:
    """A small budget, or a very large deployment, gets less."""
    most = min(_EVALUATIONS_A_REPAIR, 1.2e7 / search.model.tasks_a_day, search.affordable / 3)
    most = max(most, min(search.affordable / 15, 1e6 / search.model.tasks_a_day))
    return Budget(evaluations=repairs * max(int(most), 100))
