import json
import unicodedata

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from airflow_edgesched.errors import InputError
from airflow_edgesched.files import document
from airflow_edgesched.files.workload_file import read_workload, workload_document
from airflow_edgesched.values import seconds
from tests.workloads import workloads

TEXT = """name: café
pools: {entrepôt: "4"}
tasks:
  - {id: no, duration: 1h30m, demand: {entrepôt: 2}}
  - {id: 010, durations: [58, "61", 75s], upstream: no}
  - {id: 1.10, duration: "90", upstream: [010, no]}
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="w.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_workload(tmp_path / name)

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_reads_what_editors_save(read, encoding, line_end):
    workload = read(TEXT.replace("\n", line_end).encode(encoding))
    assert (workload.name, workload.pools) == ("café", ("entrepôt",))
    assert workload.ids == ("no", "010", "1.10")
    assert workload.durations.tolist() == [5400, 61, 90]
    assert workload.edges.tolist() == [[0, 1], [1, 2], [0, 2]]


def test_an_accent_matches_however_it_is_composed(read):
    parent = unicodedata.normalize("NFD", "é")
    assert (
        len(
            read(
                f"tasks: [{{id: é, duration: 1}}, {{id: b, duration: 1, upstream: {parent}}}]"
            ).edges
        )
        == 1
    )


def test_anchors_and_merges_work(read):
    workload = read(
        "pools: {p: -1}\ntasks:\n- &a {id: a, duration: 3, demand: {p: 99}}\n- {<<: *a, id: b}"
    )
    assert workload.durations.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("90s", 90),
        ("1h 30m", 5400),
        ("1.5 hours", 5400),
        ("250ms", 0.25),
        ("1:30:00", 5400),
        ("1e2", 100),
    ],
)
def test_durations(text, expected):
    assert seconds(text) == expected


@pytest.mark.parametrize(
    ("tasks", "words"),
    [
        (
            "{id: a, duration: 1, upstream: b}, {id: b, duration: 1, upstream: a}",
            ["cycle", "'a'", "'b'"],
        ),
        ("{id: a, duration: 1, upstream: a}", ["cycle", "'a' -> 'a'"]),
        ("{id: a, duration: 1, upstream: x}", ["'a'", "unknown upstream", "'x'"]),
        ("{id: a, duration: 1}, {id: a, duration: 2}", ["'a'", "repeated"]),
        ("{id: a, duraton: 1}", ["'a'", "'duraton'", "did you mean 'duration'"]),
        ("{id: a, duration: 1, duration: 2}", ["'a'", "repeated"]),
        ("{id: a, duration: -1}", ["'a'", "negative"]),
        ("{id: a, duration: .nan}", ["'a'", "not a number"]),
        ("{id: a, durations: [1, NaN]}", ["'a'", "not a number"]),
        ("{id: a, duration: '1,5'}", ["'a'", "'1,5'"]),
        ("{id: a, duration: inf}", ["'a'", "limit"]),
        ("{id: a}", ["'a'", "needs `duration`"]),
        ("{id: a, duration: 1, demand: {p: 3}}", ["'a'", "exceeds", "'p'"]),
        ("{id: a, duration: 1, demand: {q: 1}}", ["'a'", "unknown pool 'q'"]),
        ("{id: a, duration: 1, demand: {p: 0.5}}", ["'a'", "whole number"]),
        ("{id: a, duration: 1, demand: 1}", ["'a'", "mapping"]),
        ("{duration: 1}", ["task number 1", "`id`"]),
        ("", ["at least one task"]),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, cli, tasks, words):
    path = tmp_path / "bad.yaml"
    path.write_text(f"pools: {{p: 2}}\ntasks: [{tasks}]")
    code, out, err = cli("plan", path, "--json")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert all(word in err for word in ["bad.yaml", *words])


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BOMB, "aliases"),
        ("a: &a [*a]", "refers to itself"),
        ("[" * 100_000, "nesting"),
        ("[" * 60 + "]" * 60, "nesting"),
        ("a: " + "[" * 100_000, "nesting"),
        (b"\x89PNG\0\xff\xfe", "not valid text"),
        ("", "empty"),
        ("version: 99", "newer"),
        ("tasks: !!python/object/apply:os.getcwd []", "at least one task"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_past_the_limits_are_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_file_over_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(document, "MAX_BYTES", 20)
    with pytest.raises(InputError, match="larger than the limit"):
        read(TEXT)


@given(workload=workloads(releases=True))
def test_what_is_written_reads_back(tmp_path_factory, workload):
    path, written = tmp_path_factory.getbasetemp() / "written", workload_document(workload)
    for dump in (json.dumps, yaml.safe_dump):
        path.write_text(dump(written))
        assert workload_document(read_workload(path)) == written


def test_wfformat_equals_the_converted_workflow(data):
    raw = read_workload(data / "wfformat/blast-chameleon-small-001.json")
    converted = read_workload(data / "workflows/blast-small-001.json")
    assert raw.ids == converted.ids
    assert raw.durations.tolist() == converted.durations.tolist()
    assert sorted(raw.edges.tolist()) == sorted(converted.edges.tolist())
    assert raw.capacity.tolist() == converted.capacity.tolist()


def test_wfformat_without_a_runtime_names_the_task(read):
    workflow = {"specification": {"tasks": [{"id": "a"}]}, "execution": {"tasks": []}}
    with pytest.raises(InputError, match="task 'a': runtime"):
        read(json.dumps({"workflow": workflow}), "trace.json")


SAMPLES = [
    yaml.safe_load(TEXT) | {"tasks": [{"id": "a", "duration": 1, "demand": {"entrepôt": 1}, "durations": [1], "upstream": [], "release": 0, "weight": 1, "operator": "o", "background": False}]},
    {"name": "w", "workflow": {"specification": {"tasks": [{"id": "a", "parents": [], "children": []}]}, "execution": {"tasks": [{"id": "a", "runtimeInSeconds": 1}]}}},
]  # fmt: skip
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("id"), inner),
    max_leaves=4,
)


@given(drawn=st.data())
def test_any_value_anywhere_is_read_or_refused_cleanly(tmp_path_factory, drawn):
    def damaged(value):
        if not value or not isinstance(value, dict | list) or drawn.draw(st.integers(0, 5)) == 5:
            return drawn.draw(ANYTHING)
        key = drawn.draw(
            st.sampled_from(list(value) if isinstance(value, dict) else range(len(value)))
        )
        copy = value.copy()
        copy[key] = damaged(value[key])
        return copy

    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(damaged(drawn.draw(st.sampled_from(SAMPLES)))))
    try:
        assert len(read_workload(path)) == 1
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
