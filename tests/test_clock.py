import pickle
import signal
import time

import pytest

from rpd.core.clock import Clock, Stopped


def test_a_deadline_keeps_running_on_its_way_to_a_worker(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 100.0)
    with Clock(10).watching() as clock:
        sent = pickle.dumps(clock)
    monkeypatch.setattr(time, "time", lambda: 104.0)
    assert pickle.loads(sent).left == 6
    assert not clock.expired()
    monkeypatch.setattr(time, "time", lambda: 111.0)
    assert clock.stop_reason is None
    with pytest.raises(Stopped):
        clock.check()
    assert clock.stop_reason == "time_limit"


def test_held_ctrl_c_raises_nothing_and_outranks_the_time_limit():
    with Clock(0).watching(hold=True) as clock:
        signal.raise_signal(signal.SIGINT)
    assert clock.expired() and clock.stop_reason == "interrupt"


def test_ctrl_c_ends_a_search_quietly_only_once_it_has_an_answer():
    clock = Clock()
    with pytest.raises(KeyboardInterrupt), clock.stopping(lambda: False):
        raise KeyboardInterrupt
    with clock.stopping(lambda: True):
        raise KeyboardInterrupt
    assert clock.stop_reason == "interrupt" and clock.left is None
