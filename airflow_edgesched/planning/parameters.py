"""Every tuned number of the planner, with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    # What counts as later. A "tolerance" is the delay that one DAG is allowed.
    later: float = 0.05
    """The promise: no DAG's mean run time grows by more than this share."""
    later_among_few: float = 0.03
    """Among few DAGs, one estimate that is off moves a run more, so less is allowed."""
    few_dags: int = 16
    loops_of_delay: float = 3.0
    """A delay of this many scheduler loops is always allowed, since no order controls it."""
    delay_for_each_dag: float = 0.0004
    """Of the mean run time. In a crowd, any order makes some task wait that once did not."""
    most_delay: float = 240.0
    """Seconds. It bounds that allowance, to stay clear of the five minutes that people notice."""
    doubt: float = 0.3
    """Standard errors of a mean over the recorded days, times the logarithm of the number of DAGs.
    They are added to each delay. The more DAGs there are, the further off the unluckiest is."""
    most_doubt: float = 1.8
    """It bounds that margin, so that a very large deployment can still get a plan."""
    least_doubt: float = 0.4
    """With this share of that margin, a DAG that is beyond its tolerance counts as later."""
    doubt_price: float = 0.15
    """Of all run time, for each tolerance by which the whole margin is not kept. It is a price and
    no bar, because the only order that leaves no doubt may be the author's."""
    doubt_of_plan_in_use: float = 0.3
    """Of the usual doubt. A plan that passed yesterday should not fail today by chance."""
    heavy_day: float = 0.1
    """A day is heavy for a DAG, and judged apart, if rare long tasks add this share to its time."""

    # Deadlines and timeouts.
    within_deadline: float = 0.7
    """A DAG may be made later up to this share of its deadline. The rest is for bad nights."""
    risk_of_deadline: tuple[float, float] = (0.9, 1.05)
    """The search feels a miss grow between these shares of it. A count alone has no slope."""
    miss_price: float = 100.0
    """In mean run times, which puts a deadline above any gain."""
    more_misses: float = 0.05
    """A deadline is endangered when the chance of missing it grows by this much."""
    miss_step: float = 0.2
    """Of the misses as written. The key counts in such steps, so that chance cannot excuse harm."""
    least_miss_step: float = 0.1
    """Misses a day."""
    within_timeout: float = 0.7
    """Beyond this share of a timeout, a run is at risk on a bad night."""
    timeout_risk: float = 0.02
    """By how much that risk may grow. Zero would refuse plans for the noise of sampling."""
    unread_timeout: float = 1.5
    """A timeout that cannot be read is taken to be this many times the longest recorded wait."""
    unread_timeout_risk: float = 0.05
    """Larger, because the author's order too exceeds the longest of a few waits now and then."""
    risk_growth: float = 0.1
    """A risk that is there as written may also grow by this share, which is its sampling noise."""

    # Drawn durations.
    kept_departure: float = 0.3
    """How much of a task's departure from its usual time stays with its day. The rest is drawn."""
    borrowed_runs: float = 4.0
    """Few runs say little of a task's spread, so it borrows this many from the other tasks."""
    rare_sigmas: float = 4.5
    """A run this far from its task's usual time, such as a weekly full load, is kept as it was."""
    shift: float = 1.5
    shift_runs: int = 3
    """When this many latest runs all differ by the factor `shift`, the new level counts."""
    tasks_for_a_pace: int = 5
    """A run counts as slow throughout with this many tasks, and as many standard errors."""

    # What a plan may do.
    overrun: float = 2.0
    """Runs may meet if they overlap when each takes this many times as long as it does."""
    quick_seconds: float = 30.0
    quick_share: float = 0.1
    """A task under both, the second of its DAG's mean task, may be a poll that never waited."""
    small_limit: int = 8
    """Quick tasks of several DAGs could fill a limit this small. A larger one needs one DAG's."""
    newcomer_share: float = 0.3
    """A DAG with no plan may wait this share of what the last task in today's queue waits."""
    newcomer_seconds: float = 120.0
    """And this much more, or `later` of the mean run time if that is less."""
    most_work_ahead: float = 0.6
    """Of the planned work, the share that may go ahead of a DAG with no plan."""
    tight: float = 0.75
    """A limit that comes this near to full as written may be full under another order."""

    # The budget, in simulations.
    work: float = 8e6
    """Simulated tasks in a default search. That takes some seconds, as a daily refresh may."""
    overhead: float = 200.0
    """What a simulation costs besides its tasks, in tasks."""
    least_simulations: int = 2000
    """For several DAGs, however large. With fewer, the prices do not settle."""
    simulations_for_each_task: int = 400
    least_tasks: int = 50
    """More than that buys a small part nothing. Every part counts as having this many tasks."""
    rounds: tuple[tuple[float, float], ...] = ((0.3, 0.7), (0.25, 0.25), (0.25, 0.12), (0.2, 0.08))
    """For each round of the loop: its share of the budget, and the length of its first step."""
    early_rounds: int = 2
    """Edges come after these, since weights alone are better where they do as well. Among few
    DAGs, single moves then take over from the descent."""
    for_fewest_changes: float = 0.12
    """Of a lone DAG's budget, for giving weights back to their author."""
    reserve: int = 8
    """Times `work`. It is spent only if every order found is late, which puts all gain at stake."""
    rounds_in_reserve: int = 4

    # The proposal.
    patience: tuple[tuple[float, float], ...] = ((3, 0.9), (8, 0.9), (30, 0.9), (8, 0.6))
    """Variants of the due-time rule: a DAG yields this many times the work that it needs, but not
    beyond this share of its time as written. No one variant wins everywhere."""
    before_deadline: float = 0.8
    """The rule makes a DAG due at this share of its deadline."""
    likings: tuple[float, ...] = (0.4, 1.5, 0.1, 10, 0.2, 0.8, 3, 0.05)
    """For a lone DAG: how much a task's size counts beside its path. No one value wins."""
    policy_steps: int = 4
    policy_scenarios: int = 8
    """The shipped policy was trained for these two."""

    # Descent.
    step_scenarios: int = 4
    """Many noisy steps did better than few exact ones."""
    unhurried: int = 4000
    """Simulations. With fewer, prices learn faster in proportion, since they have fewer steps."""
    longer_steps: float = 0.25
    """And steps are longer, by this power of that proportion."""
    for_new_scenarios: float = 0.1
    """Of the budget. Each new scenario costs a simulation as written, so most are used again."""
    dag_step: float = 0.02
    task_step: float = 0.01
    """Both are shares of the mean run time as written. Longer steps only wandered."""
    last_step: float = 0.3
    """Of a round's first."""
    aim: float = 0.8
    """The search aims at this much of the tolerance, so that it lands within it."""
    reaction: float = 2.0
    """What a tolerance of lateness adds at once to the logarithm of a DAG's price."""
    learning: float = 0.015
    """What it adds for good, in each step."""
    most_log_price: float = 4.0
    """Above this, run time counts for nothing and the descent only wanders."""
    lateness_range: tuple[float, float] = (-4.0, 1.0)
    """In tolerances. One very late DAG must not push all others beyond their own limits."""
    memory: float = 0.25
    """The weight of the latest step in the running mean of a DAG's lateness."""
    dearer: float = 0.5
    dearest: float = 1.5
    """Added to the logarithm of a DAG's price when acceptance finds it late: each time, at most."""
    spacing: float = 2.0
    """Seconds of urgency between two tasks, for each second of work that lies between them."""
    steps_between_spacings: int = 4
    pace: tuple[float, float] = (0.2, 5.0)
    pace_change: tuple[float, float] = (0.88, 1.08)
    """A step shrinks when it turns and grows while it does not, by these and within `pace`."""
    slow_memory: float = 0.05
    """For the scale of a gain. A quick mean would make a rare large gain count for too little."""
    negligible: tuple[float, float] = (0.02, 0.1)
    longest_step: tuple[float, float] = (2.0, 4.0)
    """Both are for a DAG, and for a task. They keep noise and outliers from moving either far."""
    nearly_last: float = 0.3
    """Of a mean task. Tasks that end this close share the blame: tomorrow it is the other."""
    passed_over: float = 5.0
    """A task counts as half passed over if it waits while about this many slots come free."""
    held_up: float = 0.2
    """Of that wait: the one from which a task is worth raising. A run at its cap has many such."""

    # Repair.
    repairs: int = 2
    """After each round. The second mends what the few scenarios of the first did not show."""
    far_behind: float = 1.5
    """Tolerances. Early on, smaller delays are left to the descent, which mends them for less."""
    crowd: int = 10_000
    """Tasks a day. Beyond this the early rounds have no repair, whose time grows as the square."""
    repair_scenarios: tuple[int, int] = (6, 16)
    simulations_for_a_repair: int = 200
    """A repair has one scenario for that many of the budget, within these. Fewer make no vote."""
    repair_tries: int = 5
    near_enough: float = 0.1
    """Tolerances beyond the aim, for all DAGs together. Another try would only follow noise."""
    aim_of_yielding: float = 0.4
    """Below `aim`, because many DAGs give way at once, and the unluckiest must stay on time."""
    most_unseen: float = 1.0
    """Tolerances of a delay that a repair's own scenarios do not show. Beyond this it is a rare
    long wait, which no more slack would mend."""
    harder: float = 1.25
    hardest: float = 2.5
    """Each repair that leaves a DAG late makes the next push harder by this, up to that. To push
    hard from the start gives away gain that was not needed."""
    window: float = 3.0
    """Of the wait of `passed_over`: how long before its latest start a task looks for a place."""
    seldom: float = 0.25
    """What happens in no more than this share of the scenarios: a task's wait, or a heavy run."""

    # Single moves.
    late_price: float = 20.0
    """For each second of lateness, at first. Far more would trap the search at the author's."""
    late_price_in_reserve: float = 200.0
    """There the gain has been found, and some of it has to go. A higher price mended no more."""
    steepest: float = 4.0
    """The price grows for this many tolerances: a little delay for several beats much for one."""
    simulations_for_each_scenario: int = 500
    move_scenarios: tuple[int, int] = (12, 128)
    """A move is tried on that share of the budget, within these. Few scenarios overfit."""
    lead_of_a_move: float = 0.5
    """In standard errors. With thousands of moves, luck alone would pass."""
    family: int = 16
    """The most tasks that one move takes along."""
    for_late_dags: float = 0.7
    """Of the moves, while a DAG is late. The others find what holds it up at one remove."""
    waits_of_a_look: int = 6
    on_the_chain: float = 0.75
    """Of those waits. The others are anywhere in the late run, for one that is at its own cap."""
    time_to_spare: tuple[float, float] = (0.05, 4.0)
    """Tolerances. A DAG is asked to yield in proportion to its own, taken within these."""
    edge_price: float = 0.002
    """Of one run's time. An edge is a task in the user's graph, so it must earn its place."""
    most_edges: int = 8
    """For one DAG."""

    # Acceptance.
    yielding: tuple[float, ...] = (0.95, 0.85, 0.7, 0.55, 0.4, 0.2)
    """If every order found is late: the shares of its tasks that are tried behind the author's."""
    judged_tasks: float = 1.2e6
    judged_scenarios: tuple[int, int] = (64, 200)
    """As many as hold that many tasks, within these."""
    clearly: float = 2.5
    """Standard errors by which a plan must beat the author's order, or the plan in use."""
    lost_gain: float = 0.02
    """Fewer changed weights win if they give up no more than this share of the gain."""
    change_price: float = 0.06
    """The gain for which every DAG may get a new version. Fewer cost the root of their share."""
