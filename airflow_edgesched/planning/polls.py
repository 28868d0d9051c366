"""Finds the very quick tasks that may be polls which have always found their condition true.

History cannot tell such a task from work. If enough of them to fill a limit started before the task
that they look for, nothing could end:

    as written   supplier ███  ...  poll ▌ poll ▌
    reordered    other work ██████  poll ......>    the supplier is still waiting for a slot
                                    poll ......>

Most quick tasks are just quick, so only those in a poll's place count. A poll has real work below
it. It looks for another DAG's output, or opens its DAG: further down, an author who needed a task
of the same DAG would have drawn the edge.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from airflow_edgesched.scheduling.compiled import Bools, Ints
from airflow_edgesched.scheduling.graph import build_graph, reverse, unrelated_to, with_ancestors
from airflow_edgesched.scheduling.profile import Profile
from airflow_edgesched.scheduling.replay import replay, run_times
from airflow_edgesched.scheduling.simulator import Schedule
from airflow_edgesched.scheduling.usage import OVERRUN, Limit, limits_of
from airflow_edgesched.scheduling.workload import Workload, as_edges


@dataclass(frozen=True)
class PollParams:
    quick_seconds: float = 30.0
    quick_share: float = 0.1
    """A task may be a poll if it is under those seconds, and this share of its DAG's mean task."""
    small_limit: int = 8
    """Quick tasks of several DAGs could fill this many slots. A larger limit needs one DAG's."""
    always: float = 0.8
    """A poll may look for any task that ended before it on this share of the replayed days."""


POLLS = PollParams()


class _Meeting(NamedTuple):
    task: int
    poll: int
    was_before: bool
    """The task had ended when the poll started."""
    may_block: bool
    """This poll, and enough before it to fill the limit, may have been looking for something."""


class PossiblePolls:
    def __init__(self, profile: Profile) -> None:
        self._profile, deployment = profile, profile.deployment
        cleared = np.array([operator.waits_outside for operator in deployment.operators])
        working, dags = profile.share > 0, len(deployment.dags)
        total = np.bincount(profile.dag_of, profile.duration * working, dags)
        usual = total / np.maximum(np.bincount(profile.dag_of, working, dags), 1)
        brief = np.minimum(POLLS.quick_seconds, POLLS.quick_share * usual[profile.dag_of])
        quick = working & ~cleared & (profile.duration <= brief) & (deployment.latency > 0)
        self.across_dags = self._gatekeepers(quick & (profile.duration > 0))
        """These may be looking for a task of another DAG."""
        self.within_dag = self.across_dags & ~_follow_work(profile)
        """These may also be looking for one of their own."""
        self.pairs = self._pairs()
        """Each day lists pairs of a task that may be a supplier, and a poll that must follow it."""
        self.suppliers = np.zeros(len(working), bool)
        """It marks those suppliers' operators, and all that is upstream of them."""
        for pairs, operator in zip(self.pairs, deployment.operator_of):
            self.suppliers[operator[pairs[:, 0]]] = True
        self.suppliers = with_ancestors(profile.graph, self.suppliers) & working

    def crowds(self, limit: Limit, operator: Ints, polls: Bools) -> list[tuple[Ints, int]]:
        """It lists the limit's users in groups whose `polls` could fill it, with how many could
        not."""
        users, first = np.unique(operator[limit.tasks], return_index=True)
        group, found = self._profile.dag_of[users] * (limit.size > POLLS.small_limit), []
        for number in np.unique(group[polls[users]]):
            widest_first = np.sort(limit.slots[first][(group == number) & polls[users]])[::-1]
            if (room := int((np.cumsum(widest_first) < limit.size).sum())) < len(widest_first):
                found.append((users[group == number], room))
        return found

    def _gatekeepers(self, quick: Bools) -> Bools:
        """A poll has real work below it, and what follows a poll does not run beside it."""
        profile = self._profile
        found = quick & (profile.duration < POLLS.quick_share * profile.tail)
        for day, operator in zip(profile.deployment.days, profile.deployment.operator_of):
            found[operator[day.waits[:, 1]]] = False  # We know what these wait for.
        before, after = profile.edges[~profile.is_link].T
        found[after[found[before]]] = False
        return found & self._come_in_crowds(found)

    def _come_in_crowds(self, polls: Bools) -> Bools:
        """Polls open their DAG, or one loop makes several: siblings, or one in each of its DAGs."""
        profile, operators = self._profile, self._profile.deployment.operators
        before, after = profile.edges[~profile.is_link].T
        siblings = np.zeros(len(polls), bool)
        siblings[after[np.bincount(before, polls[after], len(polls))[before] > 1]] = True
        names = Counter(operators[at].task_id for at in np.flatnonzero(polls))
        repeated = [names[operator.task_id] > 1 for operator in operators]
        return ~_follow_work(profile) | siblings | repeated

    def _pairs(self) -> list[Ints]:
        deployment = self._profile.deployment
        by_day = [
            [*self._on_day(day, operator, False), *self._on_day(day, operator, True)]
            for day, operator in zip(deployment.days, deployment.operator_of)
        ]
        verdicts: dict[tuple[int, int], list[bool]] = {}
        for found, operator in zip(by_day, deployment.operator_of):
            for supplier, poll, was_before, _ in found:
                verdicts.setdefault((operator[supplier], operator[poll]), []).append(was_before)
        always = {pair for pair, seen in verdicts.items() if np.mean(seen) >= POLLS.always}
        blocking = ([(m.task, m.poll) for m in found if m.may_block] for found in by_day)
        return [
            as_edges([(a, b) for a, b in found if (operator[a], operator[b]) in always])
            for found, operator in zip(blocking, deployment.operator_of)
        ]

    def _on_day(self, day: Workload, operator: Ints, own: bool) -> list[_Meeting]:
        """It lists the tasks whose run is under way when polls could take the last of their slots.

        Each comes with such a poll. With `own` the two are of one DAG, and otherwise of two.
        """
        polls, dag_of = self.within_dag if own else self.across_dags, self._profile.dag_of[operator]
        found, schedule = [], None
        for limit in limits_of(day) if polls.any() else ():
            # A task that needs several slots is shut out by fewer polls.
            narrowed = limit._replace(size=limit.size - limit.slots.max() + 1)
            for users, room in self.crowds(narrowed, operator, polls):
                schedule = schedule or replay(day, self._profile.deployment.weights[operator])
                starts, ends = schedule.starts, schedule.finishes
                crowd = limit.tasks[np.isin(operator[limit.tasks], users[polls[users]])]
                others = limit.tasks[~polls[operator[limit.tasks]] & (day.run_of[limit.tasks] >= 0)]
                meetings, may_look = _meetings(day, schedule, limit.tasks, crowd)
                for task in others.tolist():
                    met = meetings[task][np.argsort(starts[meetings[task]], kind="stable")]
                    may_block = may_look[met] & (may_look[met].cumsum() > room)
                    found += [
                        _Meeting(task, poll, bool(ends[task] <= starts[poll]), blocks)
                        for poll, blocks in zip(met[room:].tolist(), may_block[room:].tolist())
                        if (dag_of[poll] == dag_of[task]) == own
                    ]
        return found


def _meetings(
    day: Workload, schedule: Schedule, tasks: Ints, quick: Ints
) -> tuple[dict[int, Ints], Bools]:
    """Returns, for each of a limit's `tasks`, the `quick` ones that start during its run.

    It also marks the quick tasks that may have been looking for one that they met, since that one
    had ended when they did. No order on this limit can leave the others stuck.
    """
    starts, ends = schedule.starts[quick], schedule.finishes
    due = np.array([run.due for run in day.runs])
    until = due + OVERRUN * run_times(day, ends)
    meetings, may_look = {}, np.zeros(len(day), bool)
    for task in tasks.tolist():
        meets = unrelated_to(day.graph, task)[quick]
        if (run := day.run_of[task]) >= 0:
            meets &= (due[run] <= starts) & (starts < until[run])
        meetings[task] = met = quick[meets]
        may_look[met] |= ends[task] <= ends[met]
    return meetings, may_look


def _follow_work(profile: Profile) -> Bools:
    """Marks the operators that have work of their own DAG anywhere above them."""
    edges, size = profile.edges[~profile.is_link], len(profile.share)
    next_ones = np.bincount(edges[:, 1], profile.share[edges[:, 0]] > 0, size) > 0
    return with_ancestors(reverse(build_graph(size, edges)), next_ones)
