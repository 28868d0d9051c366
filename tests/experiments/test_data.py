import hashlib
import io
import json
import os

import numpy as np
import pytest

from airflow_edgesched.errors import InputError
from edgesched_experiments.tpch import convert, install
from edgesched_experiments.tpch.locate import find_catalog
from tests.servers import serving


def npy(value):
    stream = io.BytesIO()
    np.save(stream, value)
    return stream.getvalue()


@pytest.fixture
def repository(monkeypatch, tmp_path):
    """One query of two stages, laid out as the pinned repository is."""
    waves = {
        "first_wave": {2: [10, 30], 5: [50]},
        "rest_wave": {2: [20], 5: []},
        "fresh_durations": {2: [30], 5: [50]},
    }
    files = {
        "dag_data/tpch/2g/adj_mat_1.npy": npy(np.array([[0, 1], [0, 0]])),
        "dag_data/tpch/2g/task_duration_1.npy": npy({0: waves, 1: waves}),
        "dag_data/dag_generator.py": b"raise SystemExit\n"
        + b"".join(b"test%d = [([('2g', '1')], 2)]\n" % n for n in (1, 2, 3, 4)),
        "dag_data/dag_dict.py": f"dag_data_dict = { {n: {1: [[('2g', 1)]]} for n in (50, 100, 150)} }".encode(),
    }
    monkeypatch.setattr(install, "QUERIES", ["2g/1"])
    monkeypatch.setattr(
        install,
        "pinned_hashes",
        lambda: {n: hashlib.sha256(b).hexdigest() for n, b in files.items()},
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("EDGESCHED_DATA", raising=False)
    return files


def test_a_cut_off_download_keeps_nothing_broken_and_goes_on(cli, repository):
    cut, asked = {"/dag_data/dag_dict.py"}, []

    def answer(request):
        asked.append(request.path)
        body = repository[request.path[1:]]
        return 200, body[:10] if request.path in cut else body, len(body)

    with serving(answer) as url:
        code, _, err = cli("data", "--mirror", url)
        assert (code, find_catalog()) == (1, None)
        assert "--synthetic" in err
        cut.clear(), asked.clear()
        assert cli("data", "--mirror", url)[0] == 0
    assert asked == ["/dag_data/dag_dict.py"]
    # The times are 20, 30, 50, then 10 from the first wave, and 10 again where a wave is left empty.
    assert find_catalog().queries["2g/1"][1] == {"ms": 24, "slots": 3, "upstream": [0]}
    assert find_catalog().test_sets["tpch-150"] == [["2g/1"]]


def test_a_file_with_the_wrong_hash_is_refused(cli, repository):
    with serving(lambda request: (200, b"something else")) as url:
        code, _, err = cli("data", "--mirror", url)
    assert (code, "wrong hash" in err, find_catalog()) == (1, True, None)


def test_a_checkout_is_checked_too(cli, repository, tmp_path):
    for name, content in repository.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    assert cli("data", "--checkout", tmp_path)[0] == 0
    (tmp_path / "dag_data/dag_dict.py").write_text("changed")
    assert cli("data", "--checkout", tmp_path)[0] == 2


def test_a_pickle_may_hold_arrays_only():
    with pytest.raises(InputError, match="getcwd"):
        convert.stages(npy(np.zeros((1, 1))), npy({0: os.getcwd}))


def test_the_raw_files_convert_to_the_published_stages(data):
    converted = install.read_queries(data / "tpch/raw", install.pinned_hashes())
    assert converted == json.loads((data / "tpch/queries.json").read_text())
