"""The examples of docs/virtual-airflow.md work as they are printed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "virtual-airflow.md"
TEST, SCRIPT = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)


def test_the_test(story):
    names = {}
    exec(TEST, names)
    names["test_a_plan_shortens_the_next_night"](story)


# On its own it would come last, and leave the other cores idle for as long as it takes.
@pytest.mark.xdist_group("open_story")
def test_the_script():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.endswith("[601, 601, 601]\n"), done.stdout + done.stderr
