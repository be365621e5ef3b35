"""An exception from the calling program's signal handler reaches that program."""

import inspect
import signal
from contextlib import contextmanager, suppress

import pandapower as pp
import pytest

import rpd
from rpd.core import progress, signals
from rpd.core.host import guarded
from rpd.reactive.nlp import ipopt


@contextmanager
def raising(number, error):
    """A handler that raises `error`. It must come out of the block, and the handler must stay."""

    def handler(*_):
        raise error

    before = signal.signal(number, handler)
    try:
        with pytest.raises(type(error)) as caught:
            yield
        assert caught.value is error
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


@pytest.fixture(
    params=[
        (signal.SIGTERM, SystemExit),
        (signal.SIGINT, KeyboardInterrupt),
        (getattr(signal, "SIGALRM", signal.SIGABRT), TimeoutError),
    ],
    ids=lambda pair: pair[1].__name__,
)
def host(request):
    number, kind = request.param
    return number, kind("the host's")


def test_it_ends_ipopt_within_an_iteration(host, monkeypatch, capfd):
    iterations, ask = [], ipopt._Watchdog.eval

    def watched(self, state):
        iterations.append(state)
        if len(iterations) == 3:
            signal.raise_signal(host[0])
        return ask(self, state)

    monkeypatch.setattr(ipopt._Watchdog, "eval", watched)
    with raising(*host):
        rpd.reactive_dispatch("ieee14", method="nlp", jobs=1)
    assert len(iterations) == 3
    assert capfd.readouterr() == ("", "")


def test_it_ends_clarabel_within_an_iteration(host, capfd):
    iterations = []

    def listen(stage, done, total):
        if stage == "lower bound":
            iterations.append(done)
            if done == 2:
                signal.raise_signal(host[0])

    with raising(*host), progress.listening(listen):
        rpd.reactive_dispatch("ieee14", method="nlp", bound=True, jobs=1)
    assert iterations[-1] == 2 and iterations.count(2) == 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("jobs", [1, 2])
def test_it_ends_a_swarm(host, jobs):
    def listen(stage, done, total):
        if stage == "Runs" and done:
            signal.raise_signal(host[0])

    with raising(*host), progress.listening(listen):
        rpd.reactive_dispatch("ieee14", method="pso", runs=3, iterations=3, jobs=jobs)


@pytest.mark.parametrize("step", ["from_json_string", "runpp"])
def test_it_is_not_taken_for_bad_input(host, step, monkeypatch, tmp_path):
    pp.to_json(rpd.load_case("ieee14").net, str(tmp_path / "net.json"))
    monkeypatch.setattr(pp, step, lambda *_, **__: signal.raise_signal(host[0]))
    with raising(*host):
        rpd.power_flow(tmp_path / "net.json")


@pytest.mark.parametrize("reports", [False, True])
def test_it_outlasts_a_library_that_swallows_everything(host, reports):
    @guarded
    def study():
        with suppress(BaseException):
            signal.raise_signal(host[0])
        if reports:
            progress.report("next step")
            went_on.append(True)

    went_on = []
    with raising(*host):
        study()
    assert not went_on and not signals.pending()


def test_a_handler_that_raises_nothing_is_called_and_may_replace_itself():
    @guarded
    def study():
        signal.raise_signal(signal.SIGTERM)
        return "done"

    before = signal.signal(signal.SIGTERM, lambda number, _: signal.signal(number, signal.SIG_IGN))
    try:
        assert study() == "done"
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGTERM, before)


def test_every_public_function_is_guarded():
    public = filter(inspect.isfunction, (getattr(rpd, name) for name in rpd.__all__))
    unguarded = {f.__name__ for f in public if f.__code__ is not guarded(abs).__code__}
    assert unguarded <= {"file_encoding"}  # it only makes a context
