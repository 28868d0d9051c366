"""Turns a JSON or YAML file into lists, dicts and text, within stated limits.

Every scalar stays text. Only the reader of a field knows whether `no` or `010` is a name or a
value, and YAML's own guess would be False and 8.
"""

import codecs
import json
import logging
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from airflow_edgesched.errors import InputError
from airflow_edgesched.values import shown

MAX_BYTES = 128 * 2**20
MAX_DEPTH = 50
MAX_YAML_VALUES = 5_000_000
"""Counted with aliases expanded."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ODD_SPACE = re.compile("[\u00a0\u2007\u200b\u202f]")
_TOO_DEEP = f"nesting is deeper than the limit of {MAX_DEPTH} levels"

log = logging.getLogger(__name__)


def read_document(path: Path) -> Any:
    return _parse(_read_text(path).rstrip("\x1a\0"), path)


def odd_space_hint(path: Path) -> str:
    """For any error in the file: a no-break space looks like any other, and hides the cause."""
    try:
        text = path.read_bytes()[:MAX_BYTES].decode(errors="replace") if path.is_file() else ""
    except OSError:
        return ""
    if not (found := _ODD_SPACE.search(text)):
        return ""
    line, name = text.count("\n", 0, found.start()) + 1, unicodedata.name(found[0]).lower()
    return f". Line {line} has a {name} (U+{ord(found[0]):04X}); type a plain space there"


def _parse(text: str, path: Path) -> Any:
    if not text.strip():
        raise InputError("the file is empty")
    if text.lstrip().startswith(("//", "/*")):
        raise InputError("it begins with a comment, and JSON has no comments")
    if text.lstrip()[0] not in "{[":
        return _parse_yaml(text)
    try:
        return _parse_json(text)
    except json.JSONDecodeError as error:
        if text.startswith(("//", "/*"), error.pos):
            raise InputError(
                f"line {error.lineno} has a comment, and JSON has no comments"
            ) from None
        try:
            # Flow-style YAML, or JSON with comments or trailing commas.
            return _parse_yaml(text)
        except InputError:
            if path.suffix.lower() != ".json":
                raise
            comment = text.startswith("#", error.pos)
            cause = "JSON has no comments; remove this one" if comment else error.msg
            raise InputError(f"not valid JSON at line {error.lineno}: {cause}") from None


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value in ("", "~", "null", "Null", "NULL"))


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES // 2**20} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in data:
            raise InputError(f"line {line} is not valid text; save the file as UTF-8") from None
    log.warning("%s: line %d is not UTF-8, so the file is read as Windows-1252", path, line)
    return data.decode("cp1252", errors="replace")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                owner = f"task {mapping['id']!r}: " if isinstance(mapping.get("id"), str) else ""
                raise InputError(f"{owner}key {key!r} is repeated")
            seen.add(key)
    return mapping


def _parse_json(text: str) -> Any:
    try:
        document = json.loads(
            text, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_unique_keys
        )
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level = [document]
    for _ in range(MAX_DEPTH):
        inside = (item.values() if isinstance(item, dict) else item for item in level)
        level = [value for values in inside for value in values if isinstance(value, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return document


@dataclass
class _Open:
    """A list or mapping whose end has not been read yet."""

    items: list[Any]
    anchor: str | None
    values_before: int


def _parse_yaml(text: str) -> Any:
    """Built from parser events, so that limits apply before anything large or deep exists."""
    stack = [_Open([], None, 0)]
    anchors: dict[str | None, tuple[Any, int]] = {}
    values = 0
    value: Any
    try:
        for event in yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            if isinstance(event, yaml.ScalarEvent):
                value, values = event.value, values + 1
                anchors[event.anchor] = (value, 1)
            elif isinstance(event, yaml.CollectionStartEvent):
                stack.append(_Open([], event.anchor, values))
                if len(stack) > MAX_DEPTH + 1:
                    raise InputError(_TOO_DEEP)
                continue
            elif isinstance(event, yaml.CollectionEndEvent):
                done, values = stack.pop(), values + 1
                is_list = isinstance(event, yaml.SequenceEndEvent)
                value = done.items if is_list else _mapping(done.items)
                anchors[done.anchor] = (value, values - done.values_before)
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise InputError(f"alias *{event.anchor} is undefined or refers to itself")
                value, size = anchors[event.anchor]
                values += size
            else:
                continue
            if values > MAX_YAML_VALUES:
                raise InputError(
                    f"with aliases expanded it is over the limit of {MAX_YAML_VALUES:,} values"
                )
            stack[-1].items.append(value)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        quoted = shown("".join(text.splitlines()[line - 1 : line]))
        raise InputError(f"not valid YAML at line {line}, {quoted}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}") from None
    documents = [document for document in stack[0].items if document != ""]
    if len(documents) != 1:
        raise InputError(f"it holds {len(documents)} YAML documents, not one")
    return documents[0]


def _mapping(items: list[Any]) -> dict[str, Any]:
    pairs = list(zip(items[::2], items[1::2]))
    if not all(isinstance(key, str) for key, _ in pairs):
        raise InputError("a key must be plain text, not a list or a mapping")
    own = _unique_keys(pairs)
    merged = own.pop("<<", [])
    for base in merged if isinstance(merged, list) else [merged]:
        if not isinstance(base, dict):
            raise InputError("`<<` can only merge mappings")
        own = base | own
    return own
