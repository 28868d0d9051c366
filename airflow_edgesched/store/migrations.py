"""Reads records of format 1, whose lists follow the sorted task ids of one exact DAG.

It takes two steps. The first keys each task by its number. The second, once the DAG is at hand and
its fingerprint matches, puts the task's own key in place of that.
"""

import json
import re
from collections.abc import Sequence
from typing import Any


def from_format_1(fields: dict[str, Any]) -> dict[str, Any]:
    numbers = [f"#{number}" for number in range(len(fields["author"]))]

    def numbered(values: list[Any] | None) -> dict[str, Any] | None:
        if values is not None and len(values) != len(numbers):
            raise ValueError("it has not one weight for each task")
        return None if values is None else dict(zip(numbers, values))

    def with_edges(holder: dict[str, Any]) -> dict[str, Any]:
        if any(end < 0 for pair in holder["edges"]["pairs"] for end in pair):
            raise ValueError("an edge names no task")
        pairs = [[numbers[before], numbers[after]] for before, after in holder["edges"]["pairs"]]
        return holder | {"edges": holder["edges"] | {"pairs": pairs}}

    result = {name: value for name, value in fields.items() if name != "author"}
    for name in ("plan", "previous"):
        if plan := fields.get(name):
            weights = {key: numbered(plan.get(key)) for key in ("weights", "fallback_weights")}
            result[name] = with_edges(plan) | weights
    if fields.get("handover"):
        result["handover"] = with_edges(fields["handover"])
    return result | {"own": numbered(fields["author"])}


def with_task_keys(record: str, keys: Sequence[str]) -> dict[str, Any]:
    renamed = re.sub(r'"#(\d+)"', lambda found: f'"{keys[int(found[1])]}"', record)
    return json.loads(renamed) | {"fingerprint": ""}
