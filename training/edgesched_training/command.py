"""`edgesched train`."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from airflow_edgesched.cli.command import Command, argument, count
from edgesched_experiments.commands import SYNTHETIC

if TYPE_CHECKING:
    from airflow_edgesched.cli.terminal import Terminal

TRAIN = Command(
    "train",
    "Train a policy. Run it again to go on after an interruption.",
    "edgesched_training.command:run",
    (
        argument(
            "config",
            metavar="CONFIG",
            help="a YAML file, or priorities, policy, sjf-paper or cp-paper",
        ),
        argument(
            "--workloads",
            nargs="+",
            metavar="FILE",
            help="go on from the shipped model, on these files from `edgesched export`",
        ),
        argument("--out", metavar="FOLDER", help="default: runs/NAME"),
        argument("--iterations", type=count, metavar="N", help="in place of the config's"),
        SYNTHETIC,
    ),
    extra="train",
)


def run(arguments: Namespace, terminal: "Terminal") -> None:
    # Imported here, because every `edgesched` command loads this module for its declaration.
    from airflow_edgesched.files.config_file import read_config
    from airflow_edgesched.policy.checkpoint import Checkpoint
    from edgesched_experiments.tpch.locate import load_catalog
    from edgesched_training.config import SHIPPED_CONFIGS, TrainingConfig
    from edgesched_training.fine_tuning import fine_tuning, verdict
    from edgesched_training.loop import train
    from edgesched_training.own_workloads import OwnWorkloads

    config = read_config(arguments.config, TrainingConfig, SHIPPED_CONFIGS)
    own = OwnWorkloads.read(arguments.workloads) if arguments.workloads else None
    config = fine_tuning(config, own) if own else config
    if arguments.iterations:
        config = config.model_copy(update={"iterations": arguments.iterations})
    out = Path(arguments.out or Path("runs") / f"{'own-' * bool(own)}{config.name}")
    terminal.note(f"Training {config.name} for {config.iterations} iterations in {out}")
    path = train(config, own or load_catalog(arguments.synthetic), out, terminal.note)
    if own:
        terminal.say(verdict(config, Checkpoint.load(path), own))
    terminal.say(path)
