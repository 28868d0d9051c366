"""Tasks that may be waiting for another without our knowing.

Any task that we know to wait for something unnamed is one. So is a quick task that may be a
poll, as `polls.py` tells. Some of those may go ahead, but never enough to fill a limit.
"""

from typing import NamedTuple

import numpy as np

from airflow_edgesched.planning.constraints.priorities import MAX_WEIGHT
from airflow_edgesched.planning.polls import POLLS
from airflow_edgesched.planning.problem import Problem
from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.usage import limits_of


class DoubtfulGroup(NamedTuple):
    members: Ints
    """These are the doubtful operators and those that they might need, in the author's order."""
    doubtful: Bools
    room: int

    def held_back(self, weights: Ints, free: Bools) -> Ints:
        """Beyond the `room` most urgent, none passes a task that the author had above it."""
        weights, ranked = weights.copy(), weights[self.members]
        lowest_above = np.minimum.accumulate(np.where(self.doubtful, MAX_WEIGHT + 1, ranked))
        passing = np.flatnonzero(self.doubtful & (ranked >= lowest_above) & free[self.members])
        held = passing[np.argsort(-ranked[passing], kind="stable")[self.room :]]
        weights[self.members[held]] = np.maximum(lowest_above[held] - 1, -MAX_WEIGHT)
        return weights


def doubtful_groups(problem: Problem, free: Bools) -> list[DoubtfulGroup]:
    profile, deployment = problem.profile, problem.deployment
    may_wait = np.array([operator.may_wait for operator in deployment.operators])
    groups = [(dag, may_wait[dag], 0) for dag in profile.operators_of if may_wait[dag].any()]

    working, polls = profile.share > 0, problem.polls
    day, operator = max(zip(deployment.days, deployment.operator_of), key=lambda p: len(p[0]))
    for limit in limits_of(day):
        shared = len(set(profile.dag_of[operator[limit.tasks]].tolist())) > 1
        across = shared and limit.size <= POLLS.small_limit
        quick = may_wait | (polls.across_dags if across else polls.within_dag)
        crowds = polls.crowds(limit, operator, quick)
        groups += [(users, quick[users], room) for users, room in crowds]

    ordered = []
    for members, doubtful, room in groups:
        # Of equals the doubtful come first: the author's order let them go ahead at times.
        order = np.lexsort((~doubtful, -deployment.weights[members]))
        order = order[working[members[order]]]
        if (free[members] & doubtful).any():
            ordered.append(DoubtfulGroup(members[order], doubtful[order], room))
    return ordered
