"""`edgesched data`: raw files from the network or a folder, into the user cache as a catalog."""

import json
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from airflow_edgesched.cli.terminal import Terminal
from airflow_edgesched.errors import InputError
from airflow_edgesched.files.atomic import write_atomically
from edgesched_experiments.tpch import convert
from edgesched_experiments.tpch.catalog import QUERIES, Stage
from edgesched_experiments.tpch.download import download, has_hash
from edgesched_experiments.tpch.locate import cache_folder, data_folder

COMMIT = "dbb9a1a2613d8e306fa726089e2c294a29f9f133"
SOURCE = f"https://raw.githubusercontent.com/Thinklab-SJTU/PPO-BiHyb/{COMMIT}"
_RAW = "dag_data/tpch"
_SEQUENCE_FILES = ("dag_data/dag_generator.py", "dag_data/dag_dict.py")


def pinned_hashes() -> dict[str, str]:
    lines = (Path(__file__).parent / "hashes.txt").read_text().splitlines()
    return {name: digest for digest, name in map(str.split, lines)}


def run(arguments: Namespace, terminal: Terminal) -> None:
    hashes, cache, shared = pinned_hashes(), cache_folder(), data_folder()
    if shared and (shared / "tpch/raw").is_dir() and not (arguments.checkout or arguments.mirror):
        queries = read_queries(shared / "tpch/raw", hashes)
        sequences = _read(shared / "tpch/test_sets.json").decode()
    else:
        root = Path(arguments.checkout) if arguments.checkout else cache / "download"
        if not arguments.checkout:
            terminal.note(f"Downloading {len(hashes)} files from {arguments.mirror or SOURCE}")
            download(arguments.mirror or SOURCE, hashes, root, terminal.note)
        queries = read_queries(root / _RAW, hashes)
        sources = [_read(root / name, hashes[name]) for name in _SEQUENCE_FILES]
        sequences = json.dumps(convert.published_sequences(*sources))
    write_atomically(cache / "queries.json", json.dumps(queries))
    write_atomically(cache / "test_sets.json", sequences)
    terminal.say(
        f"{len(queries)} queries and {len(json.loads(sequences))} test sets are in {cache}"
    )


def read_queries(raw: Path, hashes: Mapping[str, str]) -> dict[str, list[Stage]]:
    def file(query: str, kind: str) -> bytes:
        name = query.replace("/", f"/{kind}_") + ".npy"
        return _read(raw / name, hashes[f"{_RAW}/{name}"])

    return {q: convert.stages(file(q, "adj_mat"), file(q, "task_duration")) for q in QUERIES}


def _read(path: Path, expected: str | None = None) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if path.suffix == ".py":  # Git on Windows rewrites line ends.
        data = data if has_hash(data, expected or "") else data.replace(b"\r\n", b"\n")
    if expected and not has_hash(data, expected):
        raise InputError(f"{path} differs from the file at commit {COMMIT[:7]} of PPO-BiHyb")
    return data
