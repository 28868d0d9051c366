"""Every reason for which a DAG gets no plan, or a slower one.

Search for a name to find the code that decides it. Code tests the `Cause`. The sentence is
made last, for people.
"""

from enum import Enum


class Cause(Enum):
    # History rules the DAG out.
    NO_HISTORY = "no history: it has no finished run yet, and no estimates"
    PAUSED = "it is paused"
    DRAINING = "it is draining, so it gets no new run"
    ODD = "{problem}"
    NEVER_STARTS = "nothing will start it, as the DAGs now stand"
    CUSTOM_WEIGHT_RULE = "task {task!r} has a weight rule of its own"
    MISSING_POOL = "task {task!r} uses pool {pool!r}, which does not exist"
    POOL_TOO_SMALL = "task {task!r} needs {needed} slots; pool {pool!r} has {slots}"

    # The DAG must stay as written, while others may get plans.
    MISFIT = "the model {fit}. {evidence}"
    NEIGHBOURS_MISFIT = "the model does not fit the DAGs that it shares slots with"
    COULD_DEADLOCK = (
        "tasks that wait while they hold a slot, such as {task}, could fill {limit}, "
        "so another order could deadlock"
    )

    # No search is needed.
    NEIGHBOURS_LEFT_ALONE = "the DAGs that it shares slots with must stay as written"
    NO_SLOT_TAKEN = "no task that a plan may reorder takes a slot"
    NO_KNOWN_WAIT = "its tasks do not wait for any slot that the model knows of"
    ALREADY_SHORTEST = "the present order is within {gain:.0%} of the shortest possible run"
    DEADLOCKS_AS_WRITTEN = (
        "the model of it deadlocks even as written, so it cannot judge another order"
    )

    # The search found nothing that may be used.
    EVERY_ORDER_DEADLOCKS = "every order found can deadlock"
    NO_CLEAR_GAIN = "no order found is clearly {gain:.0%} shorter"
    BREAKS_A_PROMISE = "every shorter order found would {harm}"
    DEADLINE_BEING_MET = "every shorter order found would risk a deadline that is being met"
    UNSAFE_IN_DOUBT = "no shorter order found is safe with both values of [core] parallelism"
    PLANNING_FAILED = "planning {dags} failed ({fault})"

    # A DAG ends later than under the plan in use.
    FOR_A_PROMISE = "that plan would now {harm}"
    FOR_A_DEADLINE = "more deadlines are met this way"
    FOR_A_LARGER_GAIN = "other DAGs gain more than twice as much"

    # A plan that was made earlier is judged again.
    NO_LONGER_ALLOWED = "it moves a task of {dag_id} that must now keep its place"
    WOULD_HARM = "it would {harm}"


class Reason:
    def __init__(self, cause: Cause, **details: object) -> None:
        self.cause, self._details = cause, details

    def __str__(self) -> str:
        return self.cause.value.format(**self._details)
