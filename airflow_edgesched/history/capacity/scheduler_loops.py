"""The scheduler's loops on a recorded day. The tasks of one loop share their time of queueing."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence

from airflow_edgesched.history.runs.recorded import RecordedRun, first_sign, was_queued_again

_LONGEST_LOOP = 5.0


class SchedulerLoops:
    def __init__(self, runs: Sequence[RecordedRun], loop_size: int) -> None:
        self._loop_size = loop_size
        tries = [
            ti
            for run in runs
            for instances in run.tasks.values()
            for each in instances
            for ti in each
        ]
        self._queued = Counter(ti.queued for ti in tries if ti.queued)
        self._moments = sorted(self._queued)
        # A task that was queued again later has lost its first queueing. Its start is near that.
        self._lost = sorted(ti.start or 0 for ti in tries if was_queued_again(ti))

    def first_look(self, run: RecordedRun) -> float:
        """Runs that begin within one scheduler loop compete as equals, whichever began first."""
        firsts = [tries[0] for instances in run.tasks.values() for tries in instances]
        scheduled = max(min(filter(None, map(first_sign, firsts)), default=run.begun), run.begun)
        first = bisect_left(self._moments, scheduled)
        last = bisect_right(self._moments, run.begun + _LONGEST_LOOP)
        for at in range(first, last):
            # A loop queues only so many tasks. A run that got none in meets the next loop's runs.
            moment = self._moments[at]
            if at == last - 1 or not self._was_full(moment):
                return moment
            waiting = [ti for ti in firsts if ti.scheduled and ti.scheduled <= moment]
            if not waiting or any(ti.queued == moment for ti in waiting):
                return moment
        return run.begun

    def _was_full(self, moment: float) -> bool:
        lost = bisect_right(self._lost, moment) - bisect_left(self._lost, moment - _LONGEST_LOOP)
        return self._queued[moment] <= self._loop_size <= self._queued[moment] + lost
