"""The settings of an experiment."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveInt

from airflow_edgesched.files.config_file import Config
from airflow_edgesched.values import seconds
from edgesched_experiments.tpch.catalog import PAPER_POOLS

SHIPPED_CONFIGS = Path(__file__).parents[1] / "configs"


class ExperimentConfig(Config):
    name: str = Field(pattern=r"^\w[\w.-]*$")
    runtimes: tuple[Literal["real", "uniform"], ...] = Field(("real", "uniform"), min_length=1)
    pools: tuple[Annotated[int, Field(ge=600)], ...] = Field(PAPER_POOLS, min_length=1)
    dags: tuple[PositiveInt, ...] = Field((5, 10, 20, 50, 100), min_length=1)
    sequences: int = Field(10, ge=1, le=10)
    seed: NonNegativeInt = 0
    solver_dags: NonNegativeInt = 20
    """The LP and CP-SAT run on rows of up to this many DAGs."""
    cpsat_seconds: Annotated[float, BeforeValidator(lambda value: seconds(value, "the time"))] = 0
    arrivals: NonNegativeInt = 0
    """How many sequences of jobs that arrive over time to run for each load."""
    checkpoints: dict[Literal["sjf", "cp"], Path] = Field(default_factory=dict)
    """In place of the shipped models."""
