"""`edgesched experiment`: measures what is not yet measured, then writes tables and plots."""

import hashlib
import json
import multiprocessing
import os
import signal
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

from airflow_edgesched import __version__
from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.files.config_file import read_config
from airflow_edgesched.policy.checkpoint import Checkpoint
from edgesched_experiments.paper import figures, tables
from edgesched_experiments.paper.arrivals import arrivals_table
from edgesched_experiments.paper.config import SHIPPED_CONFIGS, ExperimentConfig
from edgesched_experiments.paper.measure import LEARNED_RULES, Job, Measured, checkpoint_of, measure
from edgesched_experiments.tpch.catalog import Catalog
from edgesched_experiments.tpch.locate import load_catalog


def run(arguments: Namespace, terminal: Terminal) -> None:
    config = read_config(arguments.config, ExperimentConfig, SHIPPED_CONFIGS)
    catalog = load_catalog(arguments.synthetic)
    checkpoints = {rule: Checkpoint.load(checkpoint_of(config, rule)) for rule in LEARNED_RULES}
    out = Path(arguments.out or Path("results") / (config.name + "-synthetic" * catalog.synthetic))

    cells = tables.average(_results(config, catalog, out / "measured", terminal.note))
    summary = tables.summary(cells, catalog)
    everything = [summary, *tables.paper_tables(cells, catalog)]
    if config.arrivals:
        terminal.note("Running jobs that arrive over time")
        everything.append(arrivals_table(config, catalog))
    write_atomically(out / "tables.md", "\n".join(table.markdown() for table in everything))
    write_atomically(out / "results.csv", tables.long_form(cells, catalog).csv())
    figures.plot_cut_by_edges(cells, catalog.label, out / "cut_by_edges.png")
    figures.plot_convergence(checkpoints, catalog.label, out / "convergence.png")
    terminal.write(summary.markdown())
    terminal.say(f"Wrote tables.md, results.csv, cut_by_edges.png and convergence.png in {out}")


def _results(
    config: ExperimentConfig, catalog: Catalog, store: Path, say: Callable[[str], None]
) -> dict[Job, Measured]:
    """One file for each job, in a folder named after all that its result depends on."""
    inputs = [__version__, catalog.label, config.seed, config.solver_dags, config.cpsat_seconds]
    weights = b"".join(checkpoint_of(config, rule).read_bytes() for rule in LEARNED_RULES)
    folder = store / hashlib.sha256(json.dumps(inputs).encode() + weights).hexdigest()[:12]
    combinations = product(config.runtimes, config.pools, config.dags, range(config.sequences))
    paths = {Job(*parts): folder / ("-".join(map(str, parts)) + ".json") for parts in combinations}
    waiting = [job for job, path in paths.items() if not path.exists()]
    say(f"{catalog.label}: {len(paths)} workloads, {len(paths) - len(waiting)} already measured")

    if waiting:
        work, shown = partial(_measured, config=config, catalog=catalog), time.monotonic()
        workers = min(os.cpu_count() or 1, len(waiting))
        context = multiprocessing.get_context("spawn")
        with context.Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
            for done, (job, measured) in enumerate(pool.imap_unordered(work, waiting), 1):
                write_atomically(paths[job], json.dumps(measured))
                if time.monotonic() - shown > 5 or done == len(waiting):
                    say(f"{done} of {len(waiting)} measured")
                    shown = time.monotonic()
    return {job: json.loads(path.read_text()) for job, path in paths.items()}


def _measured(job: Job, config: ExperimentConfig, catalog: Catalog) -> tuple[Job, Measured]:
    return job, measure(job, config, catalog)
