"""Keeps Variables small. Over REST, Airflow copies each value into its audit log, where MySQL
takes 65,535 bytes."""

import base64
import json
import zlib
from collections.abc import Callable
from typing import Any

from airflow_edgesched.errors import EdgeschedError

FORMAT_VERSION = 2
KEY_PREFIX = "edgesched_"
MOST_CHARACTERS = 48_000
_PLAIN_CHARACTERS = 4_000
_MOST_BYTES = 256 * 2**20

Read = Callable[[str], str | None]


class UnreadableRecordError(EdgeschedError):
    pass


class NewerRecordError(UnreadableRecordError):
    """Refresh must not overwrite it: during an upgrade, some hosts still run the old release."""


def pack(text: str) -> str:
    return base64.b64encode(zlib.compress(text.encode())).decode()


def unpack(packed: str) -> bytes:
    inflater = zlib.decompressobj()
    data = inflater.decompress(base64.b64decode(packed), _MOST_BYTES)
    if not inflater.eof:
        raise ValueError("it is cut short")
    return data


def to_json(value: Any) -> str:
    return json.dumps(value, default=vars, separators=(",", ":"))


def variables_for(
    key: str, fields: dict[str, Any], in_pieces: bool = True, plain: bool = True
) -> dict[str, str]:
    """Plain JSON while that is small, then compressed, then in numbered pieces."""
    text, version = to_json(fields), {"version": FORMAT_VERSION}
    if plain and len(text) <= _PLAIN_CHARACTERS:
        return {key: to_json(version | fields)}
    packed = pack(text)
    size = MOST_CHARACTERS if in_pieces else len(packed)
    first, *rest = (packed[at : at + size] for at in range(0, len(packed), size))
    pieces = {f"{key}_{number}": piece for number, piece in enumerate(rest)}
    return pieces | {key: to_json(version | {"packed": first, "pieces": len(rest)})}


def fields_of(key: str, read: Read, what: str = "its stored plan") -> dict[str, Any] | None:
    """Undoes `variables_for`. The result has the `version` too."""
    if (text := read(key)) is None:
        return None
    try:
        fields = json.loads(text)
        if (version := fields["version"]) > FORMAT_VERSION:
            raise NewerRecordError(f"{what} has format {version}, from a newer release")
        if "packed" not in fields:
            return fields
        packed = fields["packed"]
        for number in range(fields["pieces"]):
            packed += read(f"{key}_{number}")
        return json.loads(unpack(packed)) | {"version": version}
    except (ValueError, TypeError, KeyError, RecursionError, zlib.error) as error:
        raise UnreadableRecordError(f"{what} is corrupt ({error})") from None
