import os
import shutil
import subprocess
import sys
from pathlib import Path

import airflow_edgesched

KERNEL = "from airflow_edgesched.scheduling.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def test_a_cached_kernel_is_compiled_again_when_its_callee_in_another_file_changes(tmp_path):
    package = tmp_path / "airflow_edgesched"
    skipped = shutil.ignore_patterns("__pycache__", "checkpoints")
    shutil.copytree(Path(airflow_edgesched.__file__).parent, package, ignore=skipped)
    (package / "caller.py").write_text(
        KERNEL.format("from .callee import inner", "outer", "inner()")
    )
    code = "from airflow_edgesched.caller import outer; print(outer(), len(outer.stats.cache_hits))"

    def result_and_cache_hits(value):
        (package / "callee.py").write_text(KERNEL.format("", "inner", value))
        env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env).split()

    assert [result_and_cache_hits(n) for n in (1, 1, 2)] == [
        [b"1", b"0"],
        [b"1", b"1"],
        [b"2", b"0"],
    ]
