"""Runs the commands of docs/getting-started.md, as printed."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.live

PAGE = Path(__file__).parents[2] / "docs" / "getting-started.md"


def test_the_page_can_be_followed(tmp_path):
    first, *commands = re.findall(r"^\$ (.*)", PAGE.read_text(), re.MULTILINE)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen(first.split(), env=env, stderr=subprocess.PIPE, text=True) as demo:
        try:
            source = next(line for line in demo.stderr if line.startswith("  source "))
            script = "\n".join([source, "set -e", *commands])
            done = subprocess.run(
                ["bash", "-c", script], env=env, cwd=tmp_path, capture_output=True, text=True
            )
        finally:
            demo.send_signal(signal.SIGINT)
            demo.communicate(timeout=60)
    assert done.returncode == 0, done.stderr
    said = " ".join(done.stdout.split())
    for part in ("Order saves The mean run time goes", "billing: planned", "The plans took"):
        assert part in said
    assert "so it runs as written" in said
