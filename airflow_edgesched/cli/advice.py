"""What `analyze` says of the deployment as a whole, with the largest gain first."""

from collections import Counter

from airflow_edgesched.analysis.analyze import Analysis
from airflow_edgesched.analysis.figures import named, sized
from airflow_edgesched.analysis.summary import Summary, as_written_means, described
from airflow_edgesched.cli.remedies import from_to, show_remedies
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock, counted, listed
from airflow_edgesched.planning.reasons import Cause

_TOP_DEADLINES = 2


def show(terminal: Terminal, analysis: Analysis) -> None:
    report, summary = analysis.report, Summary(analysis.report)
    if not report.forecasts:
        return
    count = len(report.forecasts)
    days = counted(report.days, "recorded day")
    terminal.say(f"{counted(count, 'DAG')}, from {days}. All times are simulated.", "bold")
    show_remedies(terminal, analysis, summary.means[0])
    if report.caps:
        terminal.field("As written", as_written_means(report.caps))
    terminal.field("Limited by", _limit(summary))
    terminal.field("Order saves", _saving(analysis, summary))
    if (worth := analysis.worth) and worth.fewest < worth.size:
        terminal.field(
            "That is worth",
            f"{counted(worth.size - worth.fewest, 'slot')}. With the plan, "
            f"{sized(worth.limit, worth.fewest)} would do as well as {worth.size} do today.",
        )
    offers = [
        f"With {sized(o.limit, o.total)} in place of {o.slots}, the mean would be {clock(o.mean)}."
        for o in summary.offers[:2]
    ]
    terminal.field("More slots", " ".join(offers) or "They would not make runs end sooner.")
    if summary.gain > 0 and count > 1 and not analysis.capped:
        advice = "All of them. No few DAGs give half of the saving by themselves."
        if first := analysis.first:
            advice = f"{listed(first.dag_ids)}. That alone gives {first.share:.0%} of the saving."
        terminal.field("Opt in first", advice)
    if best := max(analysis.allowances, key=lambda a: a.mean - a.then, default=None):
        terminal.field(
            "Trade-off",
            f'With allowed_delay="{best.share:.0%}" on {best.dag_id}, the mean run of the DAGs '
            f"that share its slots would go {from_to(best.mean, best.then)}.",
        )
    if analysis.with_edges:
        names = listed(sorted(analysis.with_edges))
        terminal.field(
            'mode="edges"', f"It would shorten {names} further. Name a DAG for the figure."
        )
    if summary.deadlines:
        risky = summary.at_risk
        terminal.field(
            "Deadlines", f"At risk with the plan: {len(risky)} of {len(summary.deadlines)}."
        )
        for dag, deadline in risky[:_TOP_DEADLINES]:
            terminal.field("", f"{dag.dag_id}: {described(deadline)}")
    terminal.field("Model", summary.fit)
    terminal.say()


def _limit(summary: Summary) -> str:
    if not (limit := summary.limit):
        if any(dag.fit and not dag.fit.fits for dag in summary.report.dags.values()):
            return "Something that the model lacks."
        return "The chains of tasks alone. No task waits for a slot."
    limits, when = summary.report.limits, summary.busy_hours(limit)
    size = f" ({counted(limits[limit], 'slot')})" if limit in limits else ""
    return f"Tasks wait for {named(limit)}{size}{f', mostly {when}' if when else ''}."


def _saving(analysis: Analysis, summary: Summary) -> str:
    before, after = summary.means
    if summary.gain > 0.005:
        text = f"The mean run time goes {from_to(before, after)}."
    else:
        text = f"Nothing, on a mean run time of {clock(before)}."
    text = (
        f"As things stand: {text[0].lower()}{text[1:]}"
        if analysis.capped or analysis.waiters
        else text
    )
    left = [
        reason
        for reason in analysis.left_alone.values()
        if reason.cause is not Cause.COULD_DEADLOCK
    ]
    if left:
        return f"{text} {counted(len(left), 'DAG')} must stay as written. For one, {left[0]}."
    if summary.gain <= 0.005 and not (analysis.waiters or analysis.capped):
        causes = Counter(map(str, analysis.refusals)).most_common(1)
        return f"{text} The cause: {causes[0][0] if causes else 'it is too small'}."
    return text
