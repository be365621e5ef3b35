"""The optimisers in a comparison: ours by name, and a researcher's as an object or in a file."""

import ast
import sys
import time
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from hashlib import sha256
from inspect import getsource
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from rpd.core.arrays import Floats
from rpd.core.reading import record_read
from rpd.core.result import plain
from rpd.errors import InputError, check_choice, did_you_mean, listed, one_or_several
from rpd.optimize.methods import METHODS, make_algorithm
from rpd.optimize.problem import Problem
from rpd.optimize.search import Algorithm, Solution, minimize

MethodsLike: TypeAlias = (
    "str | Algorithm | Iterable[str | Algorithm] | Mapping[str, str | Algorithm]"
)


@dataclass(frozen=True)
class AlgorithmFile:
    """A class in a user's file. It travels as source, so that workers need not have the file."""

    path: Path
    source: bytes
    name: str
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)

    @property
    def module(self) -> str:
        return f"_rpd_method_{sha256(self.source).hexdigest()[:16]}"

    def make(self) -> Algorithm:
        with _pointing_at(self.module):
            members = vars(self._load())
        classes = [k for k, v in members.items() if isinstance(v, type) and hasattr(v, "run")]
        if self.name not in classes:
            raise InputError(
                f"{self.path} has no class '{self.name}' with a method run(self, search, rng)."
                + (f" It has: {listed(classes)}." if classes else " Add one.")
            )
        try:
            with _pointing_at(self.module):
                return members[self.name](*deepcopy(self.arguments), **deepcopy(self.keywords))
        except TypeError as error:
            remedy = f"Give each argument a default, or a value as in {self.name}(size=10)."
            if self.arguments or self.keywords:
                remedy = "Give the arguments that its __init__ takes."
            raise InputError(f"{self.path}: {error}. {remedy}") from None

    def _load(self) -> ModuleType:
        try:
            code = compile(self.source, str(self.path), "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            line = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
            cause = getattr(error, "msg", error)
            raise InputError(f"{self.path}{line}: SyntaxError: {cause}. Correct it.") from None
        module = sys.modules[self.module] = ModuleType(self.module)  # dataclasses look it up
        module.__file__ = str(self.path)
        folder = str(self.path.resolve().parent)
        sys.path.insert(0, folder)  # as for any script, its neighbours can be imported
        try:
            exec(code, vars(module))
        finally:
            sys.path.remove(folder)
        return module


@dataclass(frozen=True)
class MethodSpec:
    label: str
    given: str | Algorithm
    algorithm: Algorithm | AlgorithmFile | None
    """None for a reference method, which spends no budget."""

    def run(self, problem: Problem, seed: int, evaluations: int) -> tuple[Solution, float]:
        """One run and its CPU seconds. Each has a fresh optimiser, so none learns from another."""
        assert self.algorithm is not None
        given = self.algorithm
        algorithm = given.make() if isinstance(given, AlgorithmFile) else deepcopy(given)
        problem.score(problem.lower[None])  # loads compiled code before the clock starts
        counted = copy(problem)
        counted.function = function = _Counted(problem.function)
        counted.equalities = equalities = problem.equalities and _Counted(problem.equalities)
        started = time.thread_time()
        try:
            with _pointing_at(type(algorithm).__module__, f" (seed {seed})"):
                solution = minimize(counted, algorithm, seed=seed, evaluations=evaluations)
        except TypeError as error:
            if type(algorithm) in METHODS.values():
                raise
            raise InputError(f"{self.label}: {error}. Define run(self, search, rng).") from error
        seconds = time.thread_time() - started
        unseen = max(function.rows, getattr(equalities, "rows", 0)) - solution.evaluations
        if unseen > 0 and not solution.interrupted:
            raise InputError(
                f"{self.label} scored {unseen:,} candidates outside its budget. "
                "Score candidates with search.evaluate only."
            )
        return solution, seconds

    def as_input(self) -> Any:
        if isinstance(self.given, str):
            return self.given
        state = getattr(self.given, "__dict__", {})
        simple = {k: v for k, v in state.items() if isinstance(v, int | float | str | tuple | None)}
        return {"class": type(self.given).__name__, "parameters": plain(simple)}

    def digest(self) -> str:
        """Changes with the optimiser's code and state, so that saved runs are not mixed."""
        if isinstance(self.algorithm, AlgorithmFile):
            return self.algorithm.module
        text = repr(plain(getattr(self.algorithm, "__dict__", {})))
        with suppress(OSError, TypeError):
            text += getsource(type(self.algorithm))
        return sha256(text.encode()).hexdigest()


def choose_methods(
    methods: "MethodsLike | None", names: Collection[str], population: int | None
) -> list[MethodSpec]:
    """`names` are those that suit the problem. Any that is not in METHODS is a reference."""
    if methods is None:
        methods = [name for name in names if name in METHODS]
    if isinstance(methods, Mapping):
        specs = [
            replace(_spec(method, names, population), label=str(label))
            for label, method in methods.items()
        ]
    else:
        specs = [_spec(method, names, population) for method in one_or_several(methods)]
    labels = [spec.label for spec in specs]
    if twice := [label for k, label in enumerate(labels) if label in labels[:k]]:
        raise InputError(
            f"methods: two are called '{twice[0]}'. Leave one out or rename its class; "
            "in Python, a dict gives each a label."
        )
    if all(spec.algorithm is None for spec in specs):
        raise InputError(
            "methods: none of them spends a budget, so there is nothing to compare. "
            f"Add one of: {listed(name for name in names if name in METHODS)}."
        )
    return specs


def _spec(method: str | Algorithm, names: Collection[str], population: int | None) -> MethodSpec:
    if not isinstance(method, str):
        return MethodSpec(type(method).__name__, method, make_algorithm(method))
    if ".py" in method:
        script, label = _script(method)
        script.make()  # a fault shows now, not after other methods' runs
        return MethodSpec(label, method, script)
    if ":" in method:
        raise InputError(
            f"method: '{method}' is not known.{did_you_mean(method, names)} "
            "Give your own optimiser as FILE.py:CLASS."
        )
    check_choice("method", method, names)
    algorithm = make_algorithm(method, population) if method in METHODS else None
    return MethodSpec(method, method, algorithm)


def _script(text: str) -> tuple[AlgorithmFile, str]:
    """FILE.py:CLASS or FILE.py:CLASS(ARGUMENTS), and its label. The arguments are never run."""
    stem, _, written = text.partition(".py:")
    try:
        node = ast.parse(written.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        node = ast.Constant(None)
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name):
        raise InputError(
            f"method: '{text}' names no class. Give it as FILE.py:CLASS, "
            "or with arguments as 'FILE.py:CLASS(size=10)'."
        )
    arguments = tuple(_literal(text, value) for value in call.args)
    keywords = {word.arg: _literal(text, word.value) for word in call.keywords if word.arg}
    if len(keywords) < len(call.keywords):
        raise InputError(f"method: '{text}': give each argument once, as name=value.")
    path = Path(f"{stem}.py")
    try:
        source = record_read(path, path.read_bytes())
        script = AlgorithmFile(path, source, call.func.id, arguments, keywords)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    return script, ast.unparse(call) if arguments or keywords else script.name


def _literal(text: str, node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise InputError(
            f"method: in '{text}', {ast.unparse(node)} is not a plain value. Give numbers, "
            "text in quotes, True, False, None, or lists of these."
        ) from None


class _Counted:
    """A problem's function, which counts the candidates it is given and refuses malformed ones."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        self._function = function
        self.rows = 0

    def __call__(self, x: Floats) -> Any:
        if x.ndim != 2 or not len(x):
            raise ValueError(f"candidates have shape {x.shape}; give a row for each, as in x[None]")
        if np.isnan(x).any():
            raise ValueError("a candidate holds NaN")
        self.rows += len(x)
        x.flags.writeable = False  # `search.best_x` is a view of it, and is the run's answer
        return self._function(x)


@contextmanager
def _pointing_at(module: str, remark: str = "") -> Iterator[None]:
    """Turn a fault that passed through the user's `module` into a message with their line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        places = [
            f"{frame.f_code.co_filename}, line {line}, in {frame.f_code.co_name}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == module
        ]
        if not places or module.startswith("rpd."):
            raise
        cause = f"{type(error).__name__}: {error}".rstrip(": .")
        raise InputError(f"{places[-1]}{remark}: {cause}. Correct that line.") from error
