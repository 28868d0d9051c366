"""The training loop that all trainers share."""

import json
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from airflow_edgesched.files.atomic import write_atomically
from airflow_edgesched.policy.checkpoint import Checkpoint
from edgesched_experiments.tpch.catalog import Catalog
from edgesched_training.config import TrainingConfig
from edgesched_training.fine_tuning import shipped_for
from edgesched_training.model import tensors_of
from edgesched_training.own_workloads import OwnWorkloads
from edgesched_training.run_state import Progress, restore_state, save_state
from edgesched_training.trainers import trainer_for

_SECONDS_BETWEEN_REPORTS = 30
_FINAL_BONUS = 0.1
"""The entropy bonus fades to this share of its first value."""


def train(
    config: TrainingConfig, source: Catalog | OwnWorkloads, out: Path, say: Callable[[str], None]
) -> Path:
    """Train, or go on from the state in `out`. Returns the checkpoint that validated best."""
    # These matrices are too small to gain from a second thread, and one thread repeats exactly.
    torch.set_num_threads(1)
    torch.manual_seed(config.seed)
    model, data, compute_loss, validate = trainer_for(config, source, out)
    if isinstance(source, OwnWorkloads):
        model.load_state_dict({k: torch.tensor(v) for k, v in shipped_for(config).tensors.items()})
    optimiser = torch.optim.Adam(model.parameters(), config.learning_rate, fused=True)
    state_path, best_path = out / "state.safetensors", out / f"{config.name}.safetensors"
    settings = config.model_dump(mode="json")
    progress: Progress = {"config": settings, "data": data, "iteration": 0, "log": []}
    if state_path.exists():
        progress = restore_state(state_path, model, optimiser, progress)
        say(f"Resuming after iteration {progress['iteration']}")

    log = progress["log"]
    began = time.monotonic() - (log[-1]["seconds"] if log else 0)
    entropies, said = [], time.monotonic()
    for iteration in range(progress["iteration"] + 1, config.iterations + 1):
        # A generator for each iteration, so that a resumed run draws what an unbroken one would.
        random = np.random.default_rng([config.seed, iteration])
        if result := compute_loss(random):
            optimiser.param_groups[0]["lr"] = _learning_rate(config, iteration)
            optimiser.zero_grad()
            loss, entropy = result
            bonus = config.entropy_bonus * _FINAL_BONUS ** (iteration / config.iterations)
            (loss - bonus * entropy if bonus else loss).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            entropies.append(entropy.item())
        if time.monotonic() - said > _SECONDS_BETWEEN_REPORTS:
            say(f"{iteration}/{config.iterations}")
            said = time.monotonic()
        if iteration % config.validate_every and iteration != config.iterations:
            continue

        progress["iteration"] = iteration
        checkpoint = Checkpoint(config.architecture, tensors_of(model), progress)
        cuts = validate(checkpoint)
        entry = {
            "iteration": iteration,
            "seconds": round(time.monotonic() - began, 1),
            "entropy": round(float(np.mean(entropies or [0])), 3),
            "cut": round(float(np.mean(list(cuts.values()))), 5),
            "cuts": cuts,
        }
        is_best = all(entry["cut"] > earlier["cut"] for earlier in log) or not best_path.exists()
        log.append(entry)
        best = checkpoint if is_best else Checkpoint.load(best_path)
        replace(best, training=best.training | {"log": log}).save(best_path)
        save_state(state_path, model, optimiser, progress)
        lines = (json.dumps(line | {"data": data}) + "\n" for line in log)
        write_atomically(out / "log.jsonl", "".join(lines))
        say(
            f"{iteration}/{config.iterations}  validation cut {entry['cut']:.2%} on {data}"
            f"  entropy {entry['entropy']}  {iteration / (time.monotonic() - began):.1f} it/s"
            + ("  best" if is_best else "")
        )
        entropies = []
    return best_path


def _learning_rate(config: TrainingConfig, iteration: int) -> float:
    warm_up = min(1.0, iteration / 100)
    decay = 0.51 + 0.49 * math.cos(math.pi * iteration / config.iterations)
    return config.learning_rate * warm_up * decay
