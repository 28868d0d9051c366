"""Finds a deadline that was being met, and has been missed ever since the plans changed."""

from statistics import median

from airflow_edgesched.analysis.survey import Survey
from airflow_edgesched.ledger.periods import Period
from airflow_edgesched.refresh.evidence import Harm, Runs, is_new_trouble

_LATEST_RUNS = 10
"""The change must lie within so many latest runs, and as many before it are looked at."""


def lost_deadline(survey: Survey, runs: Runs) -> Harm | None:
    """`runs` are one DAG's. The plans of any DAG may have changed, and more than once since."""
    entries = {run: survey.runs[run] for run in runs if not run.active}
    runs = [run for run, own in entries.items() if own.timed and own.deadline and not own.failed]
    if not runs or entries[runs[-1]].in_time:
        return None
    for first in range(len(runs) - 1, max(len(runs) - _LATEST_RUNS, 0), -1):
        earlier, period = (
            survey.ledger.period(entries[runs[at]].period) for at in (first - 1, first)
        )
        if (
            earlier
            and period
            and earlier.plans != period.plans
            and not entries[runs[first]].in_time
        ):
            last = entries[runs[first - 1]]
            alike = (
                r
                for r in runs[:first]
                if (entries[r].order, entries[r].plan) == (last.order, last.plan)
            )
            before = list(alike)[-_LATEST_RUNS:]
            if harm := _missed_since(survey, before, runs[first:], earlier):
                return harm
    return None


def _missed_since(survey: Survey, before: Runs, since: Runs, earlier: Period) -> Harm | None:
    """The model excuses the change only if, with these durations, the earlier plans miss it too."""
    entries = {run: survey.runs[run] for run in since if survey.runs[run].order == "plan"}
    missed = {run: entry.deadline or 0.0 for run, entry in entries.items() if not entry.in_time}
    if 2 * len(missed) <= len(since):
        return None
    late = [run.seconds > median(missed.values()) for run in before]
    if not is_new_trouble(len(missed), len(since), late):
        return None
    replays = survey.replays(missed, survey.ledger.plans_in(earlier) or None)
    simulated = [own.otherwise / missed[run] for run, own in replays.items()]
    scaled = [r.seconds * own.otherwise / own.as_it_ran / missed[r] for r, own in replays.items()]
    confirmed = bool(replays) and median(scaled) <= 1
    if replays and not confirmed and median(simulated) > 1:
        return None
    what = (
        f"{len(missed)} of {len(since)} runs missed the deadline, which {late.count(False)} of "
        f"{len(late)} met before (measured)"
    )
    return Harm(what, list(missed), not confirmed, median(run.seconds for run in missed))
