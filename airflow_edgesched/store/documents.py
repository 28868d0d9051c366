"""Opens the Variables that hold one document each, and keeps a copy of any that is damaged."""

from collections.abc import Mapping
from typing import Any

from airflow_edgesched.store.packing import (
    KEY_PREFIX,
    NewerRecordError,
    UnreadableRecordError,
    fields_of,
    is_part_of,
)


def document(
    key: str, variables: Mapping[str, str], newest: int, required: str
) -> dict[str, Any] | None:
    """`newest` is the latest format that this release reads. All formats have the field named."""
    fields = fields_of(key, variables.get, f"Variable {key}")
    if fields is None:
        return None
    if isinstance(version := fields.get("format", 1), int) and version > newest:
        raise NewerRecordError(f"Variable {key} has format {version}, from a newer release")
    if required not in fields:
        raise damaged(key, f"it has no {required!r}")
    return fields


def damaged(key: str, cause: object) -> UnreadableRecordError:
    return UnreadableRecordError(f"Variable {key} is corrupt ({str(cause).splitlines()[0]})")


def key_set_aside(key: str) -> str:
    return key.replace(KEY_PREFIX, f"{KEY_PREFIX}damaged_", 1)


def set_aside(key: str, variables: Mapping[str, str]) -> dict[str, str]:
    """Returns the Variable and its pieces under other keys, where no command overwrites them."""
    return {
        key_set_aside(name): text
        for name, text in sorted(variables.items(), reverse=True)
        if is_part_of(key, name)
    }
