"""The population methods by the names that `--method` takes."""

from typing import Any

from rpd.core.result import plain
from rpd.errors import InputError, check_choice
from rpd.optimize.electromagnetism import EMA, QEMA, LocalSearchQEMA
from rpd.optimize.multipliers import QPSOMU
from rpd.optimize.search import Algorithm
from rpd.optimize.swarm import DQPSO, PSO, QPSO, AlignedDQPSO, AlignedQPSO

METHODS = {
    "pso": PSO,
    "qpso": QPSO,
    "dqpso": DQPSO,
    "ema": EMA,
    "qema": QEMA,
    "qpso-mu": QPSOMU,
    "qpso-aligned": AlignedQPSO,
    "dqpso-aligned": AlignedDQPSO,
    "qema-local-search": LocalSearchQEMA,
}


def make_algorithm(
    method: str | Algorithm, population: int | None = None, iterations: int | None = None
) -> Algorithm:
    """The algorithm of that name; a user's own algorithm passes through."""
    sizes = {"population": population, "iterations": iterations}
    given = {name: size for name, size in sizes.items() if size is not None}
    if isinstance(method, str):
        check_choice("method", method, METHODS)
        return METHODS[method](**given)
    if isinstance(method, type) or not hasattr(method, "run"):
        raise InputError("method: give a name, or an object with a method run(search, rng).")
    if given:
        raise InputError(f"{' and '.join(given)}: set this on the algorithm object itself.")
    return method


def method_name(method: str | Algorithm) -> str:
    if isinstance(method, str):
        return method
    names = {kind: name for name, kind in METHODS.items()}
    if isinstance(method, QPSO) and type(method) in names:
        # The sign decides whether this is the papers' method, whichever class was given it.
        name = "dqpso" if isinstance(method, DQPSO) else "qpso"
        return f"{name}-aligned" if method.one_sign else name
    return names.get(type(method), type(method).__name__.lower())


def described(algorithm: Algorithm | None) -> list[Any]:
    """Its class and parameters, for a checkpoint. An aligned swarm differs by a parameter only."""
    kind: type = type(algorithm)
    if kind in (AlignedQPSO, AlignedDQPSO):
        kind = kind.__bases__[0]
    return [kind.__name__, plain(getattr(algorithm, "__dict__", {}))]


def changed_since_release(algorithm: Algorithm | None) -> dict[str, Any]:
    """For a checkpoint that knows its method by name: in 0.1.0, qpso and dqpso were aligned."""
    return {"algorithm": described(algorithm)} if isinstance(algorithm, QPSO) else {}
