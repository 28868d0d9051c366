"""Every number that steers the search. `PlanOptions` hands them to it as one `SearchParams`."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class SearchPart(StrEnum):
    """A part that the search can go without. The suite `ablation` measures what each is worth."""

    DESCENT = "descent"
    LOCAL_SEARCH = "local search"
    UNTESTED_WEIGHTS = "the rule for untested weights"
    FURTHER_ROUNDS = "further rounds for a late order"
    RESERVE = "moves from the reserve"
    CAUTIOUS_ORDERS = "cautious orders"


@dataclass(frozen=True)
class SamplingParams:
    step_scenarios: int = 4
    """A step of descent sees this many scenarios. Many noisy steps did better than few exact
    ones."""
    for_new_scenarios: float = 0.1
    """New scenarios take this share of the budget. Each costs a simulation as written."""
    simulations_for_each_scenario: int = 500
    """A move is tried on one scenario for every so many simulations of the budget."""
    move_scenarios: tuple[int, int] = (12, 128)
    """That number of scenarios stays within these, since a few can be overfitted."""
    exact_scenarios: tuple[int, int] = (2, 8)
    """With exact durations one DAG needs a scenario for each lag of an edge, and several DAGs need
    more, for their ties."""
    untested: float = 0.1
    least_traced: int = 32
    """A weight is untested if its tasks waited in under that share of at least these scenarios. The
    descent lets such a weight sink, because the rare wait moves it by only a few steps."""


@dataclass(frozen=True)
class RuleParams:
    simulations_for_a_scenario: int = 200
    most_scenarios: int = 32
    """The rules are compared on one scenario for each so many simulations, up to these."""
    promoted: tuple[int, ...] = (1, 2, 4, 8)
    """For one DAG, the author's order is tried with this many of its longest paths in front."""
    shares_last: tuple[float, ...] = (0.95, 0.85, 0.7, 0.55, 0.4, 0.2)
    """As a cautious order, each of these shares of the tasks is tried behind the author's."""
    due_times: tuple[tuple[float, float], ...] = ((3, 0.9), (8, 0.9), (30, 0.9), (8, 0.6))
    """In each variant, a DAG gives way for the first number times its own work, but not beyond the
    second times its run time as written. No one variant wins everywhere."""
    before_deadline: float = 0.8
    """A DAG is due at this share of its deadline."""
    size_weights: tuple[float, ...] = (0.4, 1.5, 0.1, 10, 0.2, 0.8, 3, 0.05)
    """The widest task counts this many times as much as the longest path. No one value wins."""
    area_weights: tuple[float, ...] = (1, 4)
    """A task's slots times its duration count this much."""
    duration_weights: tuple[float, ...] = (-0.5, 0.5)
    """A task's own duration counts this much."""


class Round(NamedTuple):
    share: float
    """The round gets this share of the budget."""
    first_step: float
    """Its first step of descent has this length, as a share of the longest."""
    early: bool
    """An early round goes on from a late order too, since that may lead to the best."""


@dataclass(frozen=True)
class ImprovementParams:
    rounds: tuple[Round, ...] = (
        Round(0.3, 0.7, early=True),
        Round(0.25, 0.25, early=True),
        Round(0.25, 0.12, early=False),
        Round(0.2, 0.08, early=False),
    )
    further: Round = Round(0.5, 0.12, early=False)  # noqa: RUF009
    most_further: int = 4
    """A default budget grows by up to this many such rounds while every order found is late. They
    cost far less gain than the single moves that would have to follow."""
    probe: Round = Round(0.1, 0.12, early=False)  # noqa: RUF009
    """A plan in use that is ahead of the other starts first gets this one short round."""
    worth_going_on: float = 0.03
    """If that takes less than this share off its cost, the plan is settled and the search ends."""
    near: float = 0.05
    """A start is in front if its runs are at most this share longer than the shortest start's."""
    for_edges: float = 0.4
    """The search for edges gets this share of the budget. A default budget grows by as much, so
    that allowing edges takes nothing from the weights."""


@dataclass(frozen=True)
class StepParams:
    length: float
    """A step moves the urgency by this share of the mean run time. Longer steps only wandered."""
    negligible: float
    """A gain below this many seconds a day, for a second's earlier start, is taken for noise."""
    longest: float
    """An outlier moves the urgency by no more than this many steps."""
    rate_range: tuple[float, float] = (0.2, 5.0)
    """The learning rate of each DAG or task stays within these factors."""
    rate_change: tuple[float, float] = (0.88, 1.08)
    """It is multiplied by the first when its step turns, and by the second while it does not."""
    memory: float = 0.25
    """The latest step has this weight in the running direction."""
    slow_memory: float = 0.05
    """It has this weight in the usual size of a gain, where a rare large one must keep counting."""


@dataclass(frozen=True)
class DescentParams:
    dags: StepParams = StepParams(length=0.02, negligible=0.02, longest=2.0)
    tasks: StepParams = StepParams(length=0.01, negligible=0.1, longest=4.0)
    full_budget: int = 4000
    longer_steps: float = 0.25
    """With fewer simulations than those, the steps grow by this power of the proportion."""
    last_step: float = 0.3
    """A round's last step is this share of its first."""
    steps_between_spacings: int = 4
    averaged: int = 4
    """The result is a mean of about the last one in so many steps, since single ones are noisy."""


@dataclass(frozen=True)
class PenaltyParams:
    reaction: float = 2.0
    """A tolerance of lateness adds this much to the logarithm of a DAG's penalty while it lasts."""
    aimed_risk: float = 0.3
    """The search aims to use this share of the gate's bound, so that it lands within the bound."""
    level_range: tuple[float, float] = (1.5, 4.0)
    """The penalty of a DAG at its limit has a logarithm within these, and begins at the lower.
    Below them, DAGs drift to their limits for no gain. Above them, run time counts for nothing."""
    level_change: tuple[float, float] = (-0.7, 1.5)
    """One round moves that level within these. It falls slowly, because a late order is useless."""
    lateness_range: tuple[float, float] = (-4.0, 1.0)
    """Lateness counts within these tolerances, or one very late DAG would make all others late."""
    memory: float = 0.25
    """The latest step has this weight in the running mean of a DAG's lateness."""
    noisy: float = 0.5
    """That weight is halved for a DAG whose margin is this many tolerances."""
    least_memory: float = 0.04
    """The weight never falls below this, so that a round is long enough to see a change."""
    room_for_noise: float = 8.0
    """A step's lateness may pass its range by this many margins, which covers its usual noise."""
    increase: float = 0.5
    most_increase: float = 1.5
    """The logarithm grows by the first each time that the evaluator finds the DAG late, and by the
    second in all."""


@dataclass(frozen=True)
class ContentionParams:
    passed_over: float = 5.0
    """A task counts as half passed over once it has waited while this many slots came free. That
    wait is the limit's turn."""
    earns_half: float = 0.2
    """A task earns half its gain once it has waited this fraction of a turn. A run at its cap has
    many waits as short as that."""
    nearly_last: float = 0.3
    """Tasks that end within this share of a mean task's duration share the blame for a run's end,
    since tomorrow the other may be last."""


@dataclass(frozen=True)
class LocalSearchParams:
    penalty: float = 20.0
    """At first a second of lateness costs this many of run time. Far more would trap the search
    at the author's order."""
    lead: float = 0.5
    """A move must lead by this many standard errors. Among thousands, some would pass by luck."""
    for_late_dags: float = 0.7
    """While a DAG is late, this share of the moves is aimed at it."""
    moves_between_looks: int = 24
    """After this many moves, the search looks again at who waits for whom."""


@dataclass(frozen=True)
class MoveParams:
    pairs: int = 12
    """One look at a schedule notes this many waits."""
    family: int = 16
    """One move takes at most this many tasks along."""
    most_edges: int = 8
    """One DAG gets at most this many edges."""


@dataclass(frozen=True)
class LateMoveParams:
    waits: int = 6
    """One look at a schedule notes this many waits of late runs."""
    on_the_chain: float = 0.75
    """This share of them is on the run's critical chain. The others help a run at its own cap."""
    time_to_spare: tuple[float, float] = (0.05, 4.0)
    """A DAG is asked to give way in proportion to its spare time, within these tolerances."""


@dataclass(frozen=True)
class TidyingParams:
    budget_share: float = 0.12
    """This share of the budget is kept for giving weights back to their author."""
    lost_gain: float = 0.02
    """Fewer changed weights will do if they give up no more than this share of the gain."""


@dataclass(frozen=True)
class ReserveParams:
    rounds: int = 4
    """The reserve is spent in this many rounds, each of which is judged."""
    penalty: float = 200.0
    """There, a second of lateness costs this many of run time. A higher one mended no more."""


@dataclass(frozen=True)
class SearchParams:
    without: frozenset[SearchPart] = frozenset()
    sampling: SamplingParams = SamplingParams()
    rules: RuleParams = RuleParams()
    improvement: ImprovementParams = ImprovementParams()
    descent: DescentParams = DescentParams()
    penalties: PenaltyParams = PenaltyParams()
    contention: ContentionParams = ContentionParams()
    local_search: LocalSearchParams = LocalSearchParams()
    moves: MoveParams = MoveParams()
    late_moves: LateMoveParams = LateMoveParams()
    reserve: ReserveParams = ReserveParams()
    tidying: TidyingParams = TidyingParams()
