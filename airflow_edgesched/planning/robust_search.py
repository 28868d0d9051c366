"""Searches for the ranking and edges with the least mean makespan over sampled durations."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from airflow_edgesched.planning.budget import WORKERS, Meter
from airflow_edgesched.planning.climb import climb, score
from airflow_edgesched.planning.exact.random_state import RandomState, new_state
from airflow_edgesched.planning.limits import Limits
from airflow_edgesched.planning.moves import Terrain
from airflow_edgesched.planning.scenarios import Sampler, Trials
from airflow_edgesched.policy.inference import CANDIDATES
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.policy.proposals import Beam
from airflow_edgesched.scheduling.compiled import Floats, Ints, in_threads
from airflow_edgesched.scheduling.simulator import NO_EDGES, simulate
from airflow_edgesched.scheduling.workload import Workload

MAX_ADDED_EDGES = 8
_EDGE_PRICE = 0.002
"""Of the makespan. An edge is a task in the user's graph, so it must earn its place."""
_SECONDS_PER_TASK = 1.2e-7
_SLICES_PER_ROUND = 4
_MOVES_PER_SCENARIO = 16
_MOST_SCENARIOS = 256


@dataclass(frozen=True, eq=False)
class Choice:
    ranking: Ints
    edges: Ints = field(default_factory=lambda: NO_EDGES)


class RobustSearch:
    """Works in rounds, each on fresh scenarios, so that there is no fixed sample to overfit."""

    def __init__(
        self,
        workload: Workload,
        limits: Limits,
        sampler: Sampler,
        meter: Meter,
        random: np.random.Generator,
        use_policy: bool,
    ) -> None:
        self._workload, self._limits, self._sampler = workload, limits, sampler
        self._meter, self._random = meter, random
        self._slice = meter.slice(len(workload), _SECONDS_PER_TASK)
        scenarios = int(
            np.clip(self._slice * _SLICES_PER_ROUND / _MOVES_PER_SCENARIO, 8, _MOST_SCENARIOS)
        )
        has_ties = len(set(limits.ladder.tolist())) < len(limits.ladder)
        self._scenarios = scenarios if sampler.varies else min(scenarios, 16) if has_ties else 1
        self.beam = None
        if use_policy:
            starts = max(3, min(16, 2000 // len(workload)))
            self.beam = Beam(load_policy(), starts, noise=0.25 * sampler.varies)

    def best_of(self, choices: list[Choice]) -> Choice:
        """The best on fresh scenarios; of equals, the first."""
        terrain = self._terrain(with_edges=True)
        self._meter.evaluations += self._scenarios * len(choices)
        return choices[int(np.argmin(in_threads(partial(_priced, terrain), choices)))]

    def improve(self, choice: Choice, until: float, with_edges: bool) -> Choice:
        """Runs until the share `until` of the budget is spent."""
        chances = [new_state(self._random) for _ in range(WORKERS)]
        while self._meter.spent < until:
            terrain = self._terrain(with_edges)
            climbers = [_Climber(terrain, choice, chance) for chance in chances]
            climbers[0].hints = self._hints(choice)
            for _ in range(_SLICES_PER_ROUND):
                if self._meter.spent < until:
                    used = in_threads(partial(_Climber.advance, evaluations=self._slice), climbers)
                    self._meter.evaluations += sum(used)
            found = [climber.choice for climber in climbers]
            choice = self.best_of([choice, *found, self._both(choice, *found)])
        return choice

    def _both(self, origin: Choice, first: Choice, second: Choice) -> Choice:
        """Two workers mostly move different operators, so their changes tend to add up."""
        places = [np.argsort(choice.ranking) for choice in (origin, first, second)]
        ranking = np.lexsort((places[1] + places[2] - places[0], -self._limits.tier))
        return Choice(ranking, max(first.edges, second.edges, key=len))

    def _hints(self, choice: Choice) -> Ints:
        if self.beam is None:
            return NO_EDGES
        order = self._limits.order(choice.ranking)
        schedule = simulate(self._workload, order, choice.edges, self._limits.edge_cost)
        return self.beam(schedule, "airflow", CANDIDATES, ())

    def _terrain(self, with_edges: bool) -> Terrain:
        limits = self._limits
        durations = self._sampler.draw(self._random, self._scenarios)
        trials = Trials.of(self._workload, durations, limits.operator, self._random)
        tiers = np.sort(-limits.tier)
        roughly = simulate(self._workload, np.arange(len(self._workload))).makespan
        return Terrain(
            problem=self._workload.problem,
            durations=trials.durations,
            shuffles=trials.shuffles,
            operator=limits.operator,
            rung=np.unique(-limits.ladder, return_inverse=True)[1].astype(np.int64),
            tier_start=np.searchsorted(tiers, tiers, "left"),
            tier_end=np.searchsorted(tiers, tiers, "right"),
            may_precede=limits.may_precede,
            may_follow=limits.may_follow,
            scope=limits.scope,
            lag=float(limits.edge_cost),
            edge_price=_EDGE_PRICE * roughly,
            max_edges=MAX_ADDED_EDGES if with_edges else 0,
        )


@dataclass
class _Climber:
    terrain: Terrain
    choice: Choice
    chance: RandomState
    hints: Ints = field(default_factory=lambda: NO_EDGES)
    makespans: Floats | None = None

    def advance(self, evaluations: int) -> int:
        scored = 0
        if self.makespans is None:
            self.makespans = _makespans(self.terrain, self.choice)
            scored = len(self.makespans)
        ranking, edges, used = climb(
            self.terrain, self.choice.ranking, self.choice.edges,
            self.makespans, self.hints, evaluations, self.chance,
        )  # fmt: skip
        self.choice, self.hints = Choice(ranking, edges), NO_EDGES
        return scored + used


def _makespans(terrain: Terrain, choice: Choice) -> Floats:
    makespans = np.empty(len(terrain.durations))
    score(terrain, choice.ranking, choice.edges, makespans)
    return makespans


def _priced(terrain: Terrain, choice: Choice) -> float:
    return float(_makespans(terrain, choice).mean()) + terrain.edge_price * len(choice.edges)
