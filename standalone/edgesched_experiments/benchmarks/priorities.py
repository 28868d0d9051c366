"""What the priority policy adds to the planner, at each budget. Its simulations count."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean, stdev

import numpy as np

from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.policy.priorities import load_priority_policy
from edgesched_experiments.benchmarks.bench import Bench
from edgesched_experiments.benchmarks.nights import refresh_options, simple_rules
from edgesched_experiments.deployments.mozilla import mozilla
from edgesched_experiments.deployments.score import Score, planned_weights, score
from edgesched_experiments.table import Table

_BUDGETS = (100, 400, 4000)
_CONTROL, _RULE = "no policy", ("due-time rule", 0)
_HEADERS = (
    "planner",
    "simulations",
    "share of default",
    "against no policy",
    "against no policy at the most",
    "DAGs later, in all",
)

Scores = Mapping[tuple[str, int], Sequence[Score]]
"""By planner and budget, one for each night."""


def run(bench: Bench) -> Iterator[Table]:
    if not (path := bench.mozilla()):
        return
    options = refresh_options(Budget())
    planners = {
        _CONTROL: replace(options, use_policy=False),
        "linear model": replace(options, policy=load_priority_policy("linear")),
        "graph policy": options,
    }
    nights, budgets = (2, _BUDGETS[:2]) if bench.quick else (12, _BUDGETS)
    scores: dict[tuple[str, int], list[Score]] = {_RULE: []}
    refreshed = []
    for number in range(nights):
        bench.say(f"priorities: night {number + 1} of {nights}")
        night = mozilla(path, 100 + number, 20 + number % 5 * 2)
        history = night.history(np.random.default_rng(number))
        scores[_RULE].append(score(night, simple_rules(history)[-1]))
        as_refresh = refresh_options(bench.simulations())
        refreshed.append(score(night, planned_weights(history, as_refresh)))
        for name, own in planners.items():
            for budget in budgets:
                weights = planned_weights(history, replace(own, budget=Budget(evaluations=budget)))
                scores.setdefault((name, budget), []).append(score(night, weights))

    rows = [
        [
            name,
            budget or None,
            "{:.3f} ± {:.3f}".format(*_mean([found.share for found in own])),
            _against(own, scores.get((_CONTROL, budget))),
            _against(own, scores[_CONTROL, budgets[-1]]),
            sum(found.later for found in own),
        ]
        for (name, budget), own in [*scores.items(), (("a refresh", 0), refreshed)]
    ]
    title = bench.title(f"The priority policy on {nights} nights of Mozilla's graphs")
    note = "± is one standard error, over nights."
    yield Table(title, _HEADERS, rows, note, partial(_plot, scores, title))


def _mean(values: Sequence[float]) -> tuple[float, float]:
    """And its standard error."""
    return mean(values), stdev(values) / len(values) ** 0.5


def _against(own: Sequence[Score], control: Sequence[Score] | None) -> str | None:
    if control is None or own is control:
        return None
    return "{:+.1%} ± {:.1%}".format(*_mean([a.share / b.share - 1 for a, b in zip(own, control)]))


def _plot(scores: Scores, title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 4), layout="constrained")
    gain, later = figure.subplots(1, 2, sharex=True)
    budgets = sorted({budget for _, budget in scores if budget})
    rule, dashed = scores[_RULE], {"color": "grey", "linestyle": "--"}
    gain.axhline(100 * (1 - mean(found.share for found in rule)), label=_RULE[0], **dashed)
    later.axhline(sum(found.later for found in rule), **dashed)
    for name in dict.fromkeys(name for name, budget in scores if budget):
        own = [scores[name, budget] for budget in budgets]
        cuts, errors = zip(*(_mean([100 * (1 - f.share) for f in nights]) for nights in own))
        gain.errorbar(budgets, cuts, errors, marker="o", capsize=3, label=name)
        later.plot(budgets, [sum(found.later for found in nights) for nights in own], marker="o")
    gain.set(ylabel="cut in mean run time (%)")
    later.set(ylabel="DAGs that end later, on all nights")
    for panel in (gain, later):
        panel.set(xscale="log", xlabel="simulations")
        panel.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
        panel.minorticks_off()
    figure.legend(*gain.get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title)
    figure.savefig(path, dpi=100)
