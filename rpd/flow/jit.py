"""How the kernels are compiled and cached."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from numbers import Number
from typing import Any

import numpy as np
from numba import config, njit
from numba.core import event
from numba.extending import register_jitable

from rpd.core import progress

# Division by zero does not raise, and no time goes into an entry point for C.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Read once, so that it stays the code that was imported even if its file is then replaced.
_source = cache(inspect.getsource)


class _Compiling(event.Listener):
    """numba calls this when it compiles a function, and not when it loads one from its cache."""

    def on_start(self, started: Any) -> None:
        if str(started.data["dispatcher"].py_func.__module__).startswith("rpd."):
            progress.announce(
                "Compiling rpd's kernels for this machine. This takes about ten seconds, "
                "and they are kept for later runs."
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls: it runs without the GIL, and is cached on disk if it can be."""
    if config.DISABLE_JIT:
        # A lane that diverges overflows, and must do so as silently as in compiled code.
        return np.errstate(all="ignore")(function)
    try:
        # numba watches only the function's own file, but it names the cache after the function.
        function.__qualname__ += "_" + _fingerprint(function.__module__)
        return njit(nogil=True, cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):  # no source to read, or no folder to write
        return njit(nogil=True, **_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that is compiled into the kernels that call it."""
    return register_jitable(**_OPTIONS)(function)


def _fingerprint(module: str) -> str:
    """A hash of the package's code and the numbers that a module imports, directly or not."""
    digest, modules = hashlib.sha256(), [sys.modules[module]]
    for found in modules:
        digest.update(_source(found).encode())
        for name, value in vars(found).items():
            if isinstance(value, Number):
                digest.update(f"{name}={value}".encode())
            elif callable(value) or inspect.ismodule(value):
                home = inspect.getmodule(value)
                if home and home.__name__.startswith("rpd.") and home not in modules:
                    modules.append(home)
    return digest.hexdigest()[:12]
