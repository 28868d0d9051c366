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
        argument("--out", metavar="FOLDER", help="default: runs/NAME"),
        argument("--iterations", type=count, metavar="N", help="in place of the config's"),
        SYNTHETIC,
    ),
    extra="train",
)


def run(arguments: Namespace, terminal: "Terminal") -> None:
    # Imported here, because every `edgesched` command loads this module for its declaration.
    from airflow_edgesched.files.config_file import read_config
    from edgesched_experiments.tpch.locate import load_catalog
    from edgesched_training.config import SHIPPED_CONFIGS, TrainingConfig

    config = read_config(arguments.config, TrainingConfig, SHIPPED_CONFIGS)
    if arguments.iterations:
        config = config.model_copy(update={"iterations": arguments.iterations})
    out = Path(arguments.out or Path("runs") / config.name)
    from edgesched_training.loop import train

    terminal.note(f"Training {config.name} for {config.iterations} iterations in {out}")
    terminal.say(train(config, load_catalog(arguments.synthetic), out, terminal.note))
