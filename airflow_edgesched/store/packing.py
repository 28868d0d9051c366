"""Keeps Variables small. Over REST, Airflow copies each value into its audit log, where MySQL
takes 65,535 bytes."""

import base64
import json
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from airflow_edgesched.errors import EdgeschedError
from airflow_edgesched.store.tags import digest

FORMAT_VERSION = 3
_IN_ONE_PIECE = 2
"""Format 3 only names pieces differently. All else is written as 2, which older hosts can read."""
KEY_PREFIX = "edgesched_"
REPORT_KEY = f"{KEY_PREFIX}report"
MOST_CHARACTERS = 48_000
_PLAIN_CHARACTERS = 4_000
_PIECE = re.compile(r"(.+?)(?:_piece_[0-9a-f]{10})?_\d{1,7}")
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
    """Plain JSON while that is small, then compressed, then in pieces.

    The pieces come first and are named for their content. So the old value stays whole until the
    last write, however the writer ends.
    """
    text, version = to_json(fields), {"version": _IN_ONE_PIECE}
    if plain and len(text) <= _PLAIN_CHARACTERS:
        return {key: to_json(version | fields)}
    packed = pack(text)
    size = MOST_CHARACTERS if in_pieces else len(packed)
    first, *rest = (packed[at : at + size] for at in range(0, len(packed), size))
    head = version | {"packed": first, "pieces": len(rest)}
    if rest:
        head |= {"version": FORMAT_VERSION, "stamp": digest(packed, 10)}
    return dict(zip(_piece_keys(key, head), rest)) | {key: to_json(head)}


def _piece_keys(key: str, head: dict[str, Any]) -> Iterator[str]:
    stem = f"{key}_piece_{head['stamp']}" if "stamp" in head else key
    return (f"{stem}_{number}" for number in range(head.get("pieces", 0)))


def is_part_of(key: str, name: str) -> bool:
    """Whether the Variable of that name is the value under this key, or a piece of it."""
    piece = _PIECE.fullmatch(name)
    return name == key or bool(piece and piece[1] == key)


def unused_pieces(variables: Mapping[str, str]) -> list[str]:
    """The keys of pieces that no value consists of."""
    found = []
    for key, text in variables.items():
        if (piece := _PIECE.fullmatch(key)) and not text.startswith("{"):
            with suppress(ValueError, TypeError, AttributeError):
                head = json.loads(variables.get(piece[1], "{}"))
                if head.get("version", 0) <= FORMAT_VERSION and key not in _piece_keys(
                    piece[1], head
                ):
                    found.append(key)
    return found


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
        for piece in _piece_keys(key, fields):
            packed += read(piece)
        return json.loads(unpack(packed)) | {"version": version}
    except (ValueError, TypeError, KeyError, RecursionError, zlib.error) as error:
        raise UnreadableRecordError(f"{what} is corrupt ({error})") from None
