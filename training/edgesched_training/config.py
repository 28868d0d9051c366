"""The settings of a training run. docs/training.md explains them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from airflow_edgesched.files.config_file import Config
from airflow_edgesched.policy.checkpoint import Architecture

SHIPPED_CONFIGS = Path(__file__).parent / "configs"

Share = Annotated[float, Field(ge=0, le=1)]
Rule = Literal["sjf", "cp", "tetris", "airflow"]


class TrainingConfig(Config):
    name: str = Field(pattern=r"^\w[\w.-]*$")
    trainer: Literal["paper", "teacher", "priorities"]
    rules: tuple[Rule, ...] = Field(("cp",), min_length=1)
    """Each episode draws one; repeat a rule to draw it more often."""
    architecture: Architecture = Architecture()
    seed: NonNegativeInt = 0
    iterations: PositiveInt = 10_000
    learning_rate: PositiveFloat = 1e-3
    edges: PositiveInt = 5
    validate_every: PositiveInt = 250
    validation_sequences: PositiveInt = 10

    mean_dags: PositiveFloat = 8
    max_dags: int = Field(25, ge=2)
    pools: tuple[Annotated[int, Field(ge=600)], ...] = Field((600, 900, 1800), min_length=1)
    varied_share: Share = 0
    generated_share: Share = 0

    rollouts: int = Field(8, ge=2)
    epsilon: Share = 0.05
    gamma: Share = 1
    entropy_bonus: NonNegativeFloat = 0
    best_of_steps: bool = False
    reward: Literal["makespan", "waiting"] = "makespan"

    episodes: PositiveInt = 2
    start_nodes: PositiveInt = 16
    noisy_share: Share = 0

    deployments: PositiveInt = 600

    @model_validator(mode="after")
    def _fits_its_trainer(self) -> Self:
        if (self.trainer == "priorities") != (self.architecture.proposes == "priorities"):
            raise ValueError("`trainer: priorities` and `proposes: priorities` go together")
        return self
