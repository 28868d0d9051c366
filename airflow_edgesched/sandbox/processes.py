"""Starts processes, and ends them with all that they started."""

import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(command: Sequence[str], env: Mapping[str, str], log: Path) -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl-C reaches us alone and we end it in order."""
    with log.open("ab") as output:
        return subprocess.Popen(
            command,
            env=env,
            cwd=log.parent,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )


def follow(process: subprocess.Popen[bytes], log: Path, on_line: Callable[[str], None]) -> None:
    """Passes on each whole line of its log, until it ends."""
    shown, running = 0, True
    while running:
        time.sleep(0.2)
        running = process.poll() is None
        lines = log.read_text(errors="replace").split("\n")[:-1]
        for line in lines[shown:]:
            on_line(line)
        shown = len(lines)


def kill_trees(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """Without a graceful shutdown: it waits for running tasks, and nothing here is kept."""
    running = [process for process in processes if process.returncode is None]
    descendants = []
    for process in running:
        with suppress(OSError, psutil.Error):
            os.killpg(process.pid, signal.SIGSTOP)  # So that it starts no more while we look.
            descendants += psutil.Process(process.pid).children(recursive=True)
    for descendant in descendants:
        with suppress(psutil.Error):
            descendant.kill()
    for process in running:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    psutil.wait_procs(descendants, timeout=2)


@contextmanager
def ending_signals(handler: Any) -> Iterator[None]:
    """Handles Ctrl-C, `kill` and a closed terminal alike."""
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in _ENDING_SIGNALS if in_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
