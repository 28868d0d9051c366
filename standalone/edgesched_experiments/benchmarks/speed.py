"""The simulator's speed and growth, and what `edgesched plan` costs."""

import json
import tempfile
import timeit
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np

from airflow_edgesched.files.workload_file import workload_document
from airflow_edgesched.planning.plan import Setting
from airflow_edgesched.planning.scenarios.drawn import draw
from airflow_edgesched.planning.scenarios.model import Model
from airflow_edgesched.scheduling.deployment import Deployment
from airflow_edgesched.scheduling.orders import order_of
from airflow_edgesched.scheduling.simulator import simulate
from airflow_edgesched.scheduling.task import Task
from airflow_edgesched.scheduling.workload import Workload
from edgesched_experiments.benchmarks.bench import NOISE, Bench
from edgesched_experiments.benchmarks.processes import run_module
from edgesched_experiments.shapes import generate
from edgesched_experiments.table import Table
from edgesched_experiments.tpch.catalog import RECORD_POOL, SIZES, draw_sequence


def run(bench: Bench) -> Iterator[Table]:
    random = np.random.default_rng(0)
    sizes = (1000, 10_000) if bench.quick else (1000, 10_000, 100_000)
    shapes = {
        "TPC-H, pool of 6,000": lambda n: bench.catalog.workload(
            draw_sequence(random, n // 9, SIZES), RECORD_POOL
        ),
        "one fan-out, one slot a task": lambda n: _fan_out(random, n, 1, (1,)),
        "one fan-out, large tasks block": lambda n: _fan_out(random, n, 1, (1, 9, 9)),
        "one fan-out, three pools": lambda n: _fan_out(random, n, 3, (1, 2, 9)),
    }
    rows = [
        [name, *(round(_nanoseconds([make(n) for _ in range(max(1, 20_000 // n))])) for n in sizes)]
        for name, make in shapes.items()
    ]
    yield Table(
        bench.title("Simulator, ns a task", "measured"),
        ("shape", *(f"{n:,} tasks" for n in sizes)),
        rows,
    )

    workloads = bench.test_set("tpch-100", RECORD_POOL)
    model = Model(Deployment.of(workloads[0]), NOISE)
    scenarios, setting = draw(model, random, 512), Setting(model.deployment.weights)
    batch = median(timeit.repeat(lambda: scenarios.measure(setting, True), number=1, repeat=7))
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.json"), Path(folder, "large.json")
        small.write_text(json.dumps(workload_document(generate(random, 30, "layers"))))
        large.write_text(
            json.dumps(
                workload_document(
                    shapes["TPC-H, pool of 6,000"](sizes[1] if not bench.quick else 500)
                )
            )
        )
        plan = ("airflow_edgesched", "plan", "--noise", str(NOISE), "--json")
        starts = [run_module(*plan, str(small), "--budget", "0.01").seconds for _ in range(6)][1:]
        big = run_module(*plan, str(large))
    result = json.loads(big.output)
    rows = [
        ["simulator on tpch-100, one core", f"{_nanoseconds(workloads):.0f} ns a task"],
        [
            "512 scenarios of a tpch-100 graph, all cores",
            f"{1e9 * batch / (512 * len(workloads[0])):.0f} ns a task",
        ],
        ["`edgesched plan --budget 0.01`, 30 tasks, whole process", f"{median(starts):.2f} s"],
        [
            f"`edgesched plan`, {len(result['weights']):,} tasks, whole process",
            f"{big.seconds:.1f} s, {big.megabytes:.0f} MB",
        ],
    ]
    yield Table(bench.title("Speed", "measured"), ("what", "figure"), rows)


def _nanoseconds(workloads: Sequence[Workload]) -> float:
    """The graphs take turns, so that the processor cannot learn one schedule's branches."""
    ordered = [(workload, order_of(workload, "cp")) for workload in workloads]
    tasks = sum(map(len, workloads))
    number = max(1, 300_000 // tasks)
    times = timeit.repeat(lambda: [simulate(*pair) for pair in ordered], number=number, repeat=8)
    return 1e9 * median(times[1:]) / (number * tasks)


def _fan_out(random: np.random.Generator, size: int, pools: int, slots: Sequence[int]) -> Workload:
    drawn = zip(
        random.lognormal(3, 1, size), random.integers(pools, size=size), random.choice(slots, size)
    )
    tasks = [
        Task(str(n), time, {str(pool): need}, ["root"])
        for n, (time, pool, need) in enumerate(drawn)
    ]
    return Workload.of(
        "fan-out", {str(pool): 32 for pool in range(pools)}, [Task("root", 1.0), *tasks]
    )
