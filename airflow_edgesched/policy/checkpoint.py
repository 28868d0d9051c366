"""Model weights as safetensors, with the architecture and the training run inside."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from airflow_edgesched.errors import InputError
from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.policy.features import NODE_FEATURES, PAPER_FEATURES, Features

FORMAT_VERSION = 3
SHIPPED = Path(__file__).parent / "checkpoints"


@dataclass(frozen=True)
class Architecture:
    sees_schedule: bool = False
    """False is the paper's model: two features, and a sum over children. True adds schedule and
    pair features, takes the mean over children and over parents, and makes each hop residual."""
    width: int = 32
    encoder_layers: int = 2
    hops: int = 3
    head_blocks: int = 2
    proposes: Literal["edges", "priorities"] = "edges"
    """A model of priorities reads only `width` and `hops`. With no hops it is linear."""

    def __post_init__(self) -> None:
        if min(self.width, self.encoder_layers) < 1 or min(self.hops, self.head_blocks) < 0:
            raise InputError("width and encoder_layers must be positive, the rest not negative")

    @property
    def inputs(self) -> int:
        return NODE_FEATURES if self.sees_schedule else PAPER_FEATURES


@dataclass(frozen=True, eq=False)
class Checkpoint:
    architecture: Architecture
    tensors: dict[str, Features]
    training: dict[str, Any]
    """The run's config, its data, the iteration these weights are from, and its log."""

    def save(self, path: Path) -> None:
        header = {
            "version": FORMAT_VERSION,
            "architecture": asdict(self.architecture),
            "training": self.training,
        }
        write_atomically(path, save(self.tensors, {"edgesched": json.dumps(header)}))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with safe_open(path, "numpy") as file:
                header = json.loads(file.metadata()["edgesched"])
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if header["version"] <= FORMAT_VERSION:
                return cls(Architecture(**header["architecture"]), tensors, header["training"])
        except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: not an edgesched checkpoint ({error})") from None
        raise InputError(f"{path}: format {header['version']} needs a newer airflow-edgesched")
