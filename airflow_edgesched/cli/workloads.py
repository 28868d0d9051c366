"""`plan` and `schedule`."""

from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

from airflow_edgesched.analysis.file_plans import (
    FilePlan,
    as_deployment,
    plan_file,
)
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.clock import clock
from airflow_edgesched.files.workload_file import read_file, read_workload
from airflow_edgesched.planning.budget import Budget
from airflow_edgesched.planning.methods import find_method
from airflow_edgesched.planning.options import PlanOptions
from airflow_edgesched.planning.warm_up import compile_kernels
from airflow_edgesched.policy.network import load_policy
from airflow_edgesched.scheduling.bounds import lower_bound

_SHOWN_WEIGHTS = 20


def _method_budget(arguments: Namespace) -> Budget:
    if arguments.budget is None and arguments.evaluations is None:
        return Budget(seconds=1.0)
    return Budget(arguments.budget, arguments.evaluations)


def run_schedule(arguments: Namespace, terminal: Terminal) -> None:
    own = load_policy(Path(arguments.checkpoint)) if arguments.checkpoint else None
    method = find_method(arguments.method, own)
    for workload in [read_workload(file) for file in arguments.files]:
        schedule = method(workload, _method_budget(arguments), arguments.seed)
        bound = min(max(lower_bound(workload), schedule.proven_bound), schedule.makespan)
        if arguments.json:
            terminal.json(
                {
                    "name": workload.name,
                    "method": arguments.method,
                    "makespan": schedule.makespan,
                    "lower_bound": bound,
                    "starts": dict(zip(workload.ids, schedule.starts.tolist())),
                    "edges": workload.name_edges(schedule.edges),
                    "order": [workload.ids[task] for task in schedule.order],
                }
            )
        else:
            terminal.say(
                f"{workload.name}: {arguments.method} takes {schedule.makespan:.2f} s (simulated), "
                f"lower bound {bound:.2f} s, {len(schedule.edges)} added edges"
            )


def run_compile(arguments: Namespace, terminal: Terminal) -> None:
    compile_kernels(True, terminal.note)
    terminal.note("The simulator is compiled.")


def run_plan(arguments: Namespace, terminal: Terminal) -> None:
    files = [read_file(file) for file in arguments.files]
    options = PlanOptions(
        arguments.noise,
        seed=arguments.seed,
        use_policy=not arguments.no_policy,
        method=arguments.method or "planner",
    ).with_checkpoint(arguments.checkpoint)
    compile_kernels(options.use_policy, terminal.note)
    for found in files:
        deployment = as_deployment(found, arguments.mode, arguments.edge_cost)
        budget = Budget(arguments.budget, arguments.evaluations)
        result = plan_file(found, deployment, replace(options, budget=budget))
        if arguments.json:
            terminal.json(asdict(result))
        else:
            _show_plan(terminal, result)


def _show_plan(terminal: Terminal, plan: FilePlan) -> None:
    if not plan.changed:
        terminal.say(f"{plan.name}: change nothing: {plan.reason}", "bold")
        terminal.say(
            f"{clock(plan.makespan)} (simulated), and no order can beat {clock(plan.lower_bound)}"
        )
        return
    terminal.say(f"{plan.name}: {plan.reason}", "bold")
    terminal.say(
        f"{clock(plan.baseline_makespan)} to {clock(plan.makespan)} (simulated), "
        f"and no order can beat {clock(plan.lower_bound)}"
    )
    ranked = sorted(plan.weights.items(), key=lambda item: -item[1])
    terminal.table(("task", "weight"), ranked[:_SHOWN_WEIGHTS])
    if len(ranked) > _SHOWN_WEIGHTS:
        terminal.say(f"and {len(ranked) - _SHOWN_WEIGHTS} more; --json lists all")
    for before, after in plan.edges:
        terminal.say(f"edge: {before} -> {after}")
