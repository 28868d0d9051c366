"""Judges orders once more, at the other size that a limit may have.

The search sees only the likelier size. Given both at once, it lost half of its gain.
"""

from functools import cache

import numpy as np

from airflow_edgesched.planning.constraints.weights import Constraints
from airflow_edgesched.planning.evaluation import Candidate, Evaluator
from airflow_edgesched.planning.problem import Problem


class Doubt:
    def __init__(self, evaluator: Evaluator, noise: float) -> None:
        likely, constraints = evaluator.problem.deployment, evaluator.constraints
        doubted = likely.with_sizes(likely.doubted_sizes, likely.former_sizes)
        there = Constraints(Problem(doubted, noise), constraints.in_use or constraints.unplanned)
        self._evaluator = Evaluator(there, np.random.default_rng(0))
        self._judged = cache(lambda own: self._evaluator.judge_as_it_is(own.order, own.start))
        self._unchanged = evaluator.in_use or evaluator.author
        self.is_roomier = all(
            size > likely.sizes.get(name, 0) for name, size in likely.doubted_sizes.items()
        )
        """The doubted size is the larger one, so that the likelier one is a cap."""

    def is_safe(self, candidate: Candidate) -> bool:
        """Whether the order breaks no more promises there than changing nothing would."""
        new, old = (self._judged(own).score for own in (candidate, self._unchanged))
        return all(one <= other for one, other in zip(new[:-1], old[:-1]))
