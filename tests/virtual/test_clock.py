import signal
import time

import pytest

from edgesched_experiments.virtual.clock import Clock, Process


@pytest.fixture
def clock():
    with (clock := Clock(1000.0)).installed():
        yield clock


def test_processes_take_turns_by_the_clock(clock):
    seen = []

    def beat(name, seconds):
        while True:
            time.sleep(seconds)
            seen.append((name, time.time(), time.monotonic()))

    Process(clock, lambda: beat("slow", 3600)).resume()
    Process(clock, lambda: beat("quick", 2000)).resume()
    clock.run_until(6000)
    assert seen == [("quick", 3000, 3000), ("slow", 4600, 4600), ("quick", 5000, 5000)]


def test_an_alarm_interrupts_a_sleep_and_its_error_reaches_whoever_moves_the_clock(clock):
    def ring(*_):
        raise TimeoutError(time.time())

    def work():
        signal.signal(signal.SIGALRM, ring)
        signal.setitimer(signal.ITIMER_REAL, 30)
        time.sleep(100)

    Process(clock, work).resume()
    with pytest.raises(TimeoutError, match="1030"):
        clock.run_until(2000)


def test_closing_ends_every_process_and_gives_the_time_back():
    real, ended = time.sleep, []

    def work():
        try:
            time.sleep(100)
        finally:
            ended.append(time.time())

    with (clock := Clock(1000.0)).installed():
        Process(clock, work).resume()
    assert (ended, clock.processes, time.sleep, time.time() > 1e9) == ([1000], [], real, True)
