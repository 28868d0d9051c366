"""The parser's one socket to the DAG processor, made safe for a request that we give up on.

The Task SDK takes whatever answer comes next as that to its latest request. Our late answer would
therefore go to the author's next `Variable.get`, and each later answer would be one behind.

A frame is four bytes of length and a MessagePack list, whose first item is the request's id. A
smoke test pins that on each Airflow version in CI.
"""

import select
import socket
import sys
import threading
import time
from typing import Any

_HEADER_BYTES = 4
_CHUNK_BYTES = 65_536


class _Caller(threading.local):
    def __init__(self) -> None:
        self.deadline: float | None = None
        """Only a thread of ours has one. It is a time of the monotonic clock."""
        self.request: int | None = None
        self.answer = bytearray()


_caller = _Caller()


def supervisor() -> Any:
    """Returns the Task SDK's link to the DAG processor, or None in any other process."""
    runner = sys.modules.get("airflow.sdk.execution_time.task_runner")
    return getattr(runner, "SUPERVISOR_COMMS", None)


def close_to_this_thread_at(deadline: float) -> None:
    """After that time, the calling thread neither sends a request nor takes an answer."""
    _caller.deadline = deadline
    if isinstance(getattr(comms := supervisor(), "socket", None), socket.socket):
        comms.socket = _Channel(comms.socket)


class _Channel:
    """A socket that hands on whole answers, and ours only to the thread that still waits."""

    def __init__(self, real: socket.socket) -> None:
        self._real, self._received, self._ours = real, bytearray(), set[int]()
        self._lock = threading.Lock()  # The Task SDK of Airflow 3.1 has none.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def sendall(self, frame: bytes) -> None:
        with self._lock:
            if _seconds_left() is not None:
                _caller.request = _id_of(frame)
                self._ours.add(_caller.request)
            unsent = memoryview(frame)
            while unsent:
                # A long request and a long late answer would otherwise each wait for room.
                readable, writable, _ = select.select([self._real], [self._real], [])
                if writable:
                    sent = self._real.send(unsent[:_CHUNK_BYTES], socket.MSG_DONTWAIT)
                    unsent = unsent[sent:]
                elif readable:
                    self._receive()

    def recv(self, size: int) -> bytes:
        while not _caller.answer:
            with self._lock:
                frame = self._next_frame()
            if (request := _id_of(frame)) == _caller.request or request not in self._ours:
                _caller.answer = frame
        part = bytes(_caller.answer[:size])
        del _caller.answer[:size]
        return part

    def recv_into(self, buffer: memoryview) -> int:
        if not _caller.answer:  # This thread began to read before the channel was in place.
            return self._real.recv_into(buffer)
        part = self.recv(len(buffer))
        buffer[: len(part)] = part
        return len(part)

    def _next_frame(self) -> bytearray:
        while True:
            left = _seconds_left()
            size = _HEADER_BYTES + int.from_bytes(self._received[:_HEADER_BYTES], "big")
            if len(self._received) >= size:
                frame, self._received = self._received[:size], self._received[size:]
                return frame
            if select.select([self._real], [], [], left)[0]:
                self._receive()

    def _receive(self) -> None:
        if not (chunk := self._real.recv(_CHUNK_BYTES)):
            raise EOFError("the DAG processor has closed its socket")
        self._received += chunk


def _seconds_left() -> float | None:
    if _caller.deadline is None:
        return None
    if (left := _caller.deadline - time.monotonic()) <= 0:
        raise TimeoutError("the parser has gone on without this answer")
    return left


def _id_of(frame: bytes | bytearray) -> int:
    from msgspec import Raw, msgpack

    items = msgpack.decode(memoryview(frame)[_HEADER_BYTES:], type=list[Raw])
    return msgpack.decode(items[0], type=int)
