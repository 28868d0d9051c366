"""Saves and restores a run's model and optimiser, as safetensors."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from airflow_edgesched.errors import InputError
from airflow_edgesched.policy.checkpoint import Architecture, Checkpoint
from edgesched_training.model import tensors_of

Progress = dict[str, Any]
"""`config`, `data`, `iteration` and `log`, as a checkpoint's `training` holds them."""


def save_state(
    path: Path, model: torch.nn.Module, optimiser: torch.optim.Optimizer, progress: Progress
) -> None:
    moments = {
        f"optimiser/{number}/{name}": tensor.numpy().reshape(tensor.shape or (1,))
        for number, state in optimiser.state_dict()["state"].items()
        for name, tensor in state.items()
    }
    architecture = Architecture(**progress["config"]["architecture"])
    Checkpoint(architecture, tensors_of(model) | moments, progress).save(path)


def restore_state(
    path: Path, model: torch.nn.Module, optimiser: torch.optim.Optimizer, fresh: Progress
) -> Progress:
    saved = Checkpoint.load(path)
    old, new = ({"data": run["data"], **run["config"]} for run in (saved.training, fresh))
    old["architecture"] = asdict(saved.architecture)
    if changed := [key for key in old if key in new and old[key] != new[key]]:
        raise InputError(
            f"{path.parent} holds a run with a different {', '.join(changed)}; "
            "choose another --out, or delete it"
        )
    moments: dict[int, dict[str, torch.Tensor]] = {}
    weights = {}
    for key, array in saved.tensors.items():
        if key.startswith("optimiser/"):
            _, number, name = key.split("/")
            moments.setdefault(int(number), {})[name] = torch.tensor(
                array[0] if name == "step" else array
            )
        else:
            weights[key] = torch.tensor(array)
    model.load_state_dict(weights)
    optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
    return saved.training
