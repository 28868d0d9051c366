"""The answer of `analyze` to a change: today beside it, each as written and as planned."""

from collections.abc import Sequence

from airflow_edgesched.analysis.figures import Forecast, sized
from airflow_edgesched.analysis.summary import Summary, as_written_means
from airflow_edgesched.analysis.what_if import Answer, Change
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import change, clock, listed
from airflow_edgesched.scheduling.deployment import PARALLELISM
from airflow_edgesched.scheduling.replay import worker_limit

_MOST_SHOWN = 4
_NOTICEABLE = 0.02
_HEADERS = ("today, as written", "today, planned", "then, as written", "then, planned")

Pair = tuple[Forecast, Forecast]


def show(terminal: Terminal, asked: Change, answer: Answer, dag_ids: Sequence[str]) -> None:
    today, changed = Summary(answer.today), Summary(answer.changed)
    if today.report.forecasts and not changed.report.forecasts:
        terminal.say(
            f"With {_described(asked)}, the simulated runs never end: tasks that wait for others "
            "take all the slots."
        )
        return
    if not changed.report.forecasts:
        terminal.say("No DAG has a finished run yet, so there is nothing to simulate.")
        return
    terminal.say(f"What if Airflow had {_described(asked)}? All times are simulated.", "bold")
    for label, at in (("As written", 0), ("Planned", 1)):
        means = today.means[at], changed.means[at]
        times = " to ".join(map(clock, means))
        terminal.field(label, f"The mean run time goes from {times}, {change(*means)}.")
    if caps := answer.changed.caps:
        kept = listed([sized(name, int(answer.changed.limits[name])) for name in caps])
        terminal.field(
            "Cap",
            f'"As written" is the baseline. {as_written_means(caps)} "Planned" keeps {kept}. '
            "Add --pool or --parallelism to try another size.",
        )
    grown = (asked.parallelism or 0) > answer.today.limits.get(PARALLELISM, 0) or any(
        slots > answer.today.limits.get(name, slots) for name, slots in asked.pools.items()
    )
    if grown and not answer.workers_known:
        terminal.field(
            "Assumes", "A worker is free for every slot. Add --workers if that is not so."
        )
    for queue, others in answer.shared_with.items():
        if others:
            terminal.field(
                "Assumes",
                f"Queue {queue} seems to share its workers with {listed(others)}, so that number "
                "is for all of them. If it does not, declare each in [edgesched] workers.",
            )
    terminal.field("Model", changed.fit)

    pairs = {
        dag_id: (old, dag.forecast)
        for dag_id, dag in answer.changed.dags.items()
        if dag.forecast
        and dag_id in answer.today.dags
        and (old := answer.today.dags[dag_id].forecast)
    }
    ranked = sorted((d for d in pairs if _matters(pairs[d])), key=lambda d: _longer(pairs[d]))
    groups = {
        "gain most": [d for d in ranked if _longer(pairs[d]) < 0][:_MOST_SHOWN],
        "lose most": [d for d in ranked[::-1] if _longer(pairs[d]) > 0][:_MOST_SHOWN],
    }
    for title, names in (
        {"DAG": [d for d in dag_ids if d in pairs]} if dag_ids else groups
    ).items():
        if names:
            terminal.say()
            terminal.table((title, *_HEADERS), ([name, *_times(pairs[name])] for name in names))
    _show_deadlines(terminal, pairs)


def _described(asked: Change) -> str:
    sizes = {**asked.pools, **{worker_limit(queue): n for queue, n in asked.workers.items()}}
    sizes |= {PARALLELISM: asked.parallelism} if asked.parallelism else {}
    starts = [f"{dag_id} start at {start:%H:%M}" for dag_id, start in asked.starts.items()]
    return listed([*(sized(name, size) for name, size in sizes.items()), *starts], 8)


def _longer(pair: Pair) -> float:
    """As written, or as planned if the change counts for more there."""
    old, new = pair
    return max(new.before.median - old.before.median, new.after.median - old.after.median, key=abs)


def _matters(pair: Pair) -> bool:
    return abs(_longer(pair)) > _NOTICEABLE * pair[0].before.median


def _times(pair: Pair) -> list[str]:
    return [
        clock(spread.median) for forecast in pair for spread in (forecast.before, forecast.after)
    ]


def _show_deadlines(terminal: Terminal, pairs: dict[str, Pair]) -> None:
    rows = [
        (
            dag_id,
            old.deadline.chance_before,
            old.deadline.chance_after,
            new.deadline.chance_before,
            new.deadline.chance_after,
        )
        for dag_id, (old, new) in pairs.items()
        if old.deadline and new.deadline
    ]
    if rows:
        rows.sort(key=lambda row: (row[4], row[3]))
        terminal.say()
        shown = (
            [row[0], *(f"{chance:.0%}" for chance in row[1:])] for row in rows[: 2 * _MOST_SHOWN]
        )
        terminal.table(("deadline met", *_HEADERS), shown)
        if len(rows) > 2 * _MOST_SHOWN:
            terminal.say(
                f"The other {len(rows) - 2 * _MOST_SHOWN} deadlines are safer; --json has all."
            )
