from dataclasses import replace

from airflow_edgesched.planning.worlds.generator import Generator
from airflow_edgesched.scheduling.deployment import Dag, Deployment, Operator
from airflow_edgesched.scheduling.task import Run
from airflow_edgesched.scheduling.workload import Workload


def recorded(days, runs=None):
    """Each day is a list of the tasks of one run. An id begins with that of its operator."""
    runs = runs or ["r"] * len(days)
    days = [
        [replace(t, operator=t.id.split()[0], run=run) for t in day] for day, run in zip(days, runs)
    ]
    operators = tuple(Operator(name, "d", 1) for name in sorted({t.operator for t in days[0]}))
    workloads = tuple(Workload.of("day", {}, day, [Run(day[0].run, "d")]) for day in days)
    return Generator(Deployment("test", (Dag("d"),), operators, workloads), 0.2)
