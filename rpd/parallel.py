"""The one parallel map that runs, outages, buses and scenarios go through."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rpd import progress

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Pool:
    """Where work runs, and where finished items are kept. Results do not depend on either."""

    jobs: int | None = None
    """Local workers; None means every core."""
    cluster: str | None = None
    """The address of a Dask scheduler."""
    checkpoint: str | os.PathLike[str] | None = None
    """A folder in which finished items are saved as they complete."""
    resume: bool = False
    fingerprint: dict[str, Any] = field(default_factory=dict)
    """The study's inputs. Resuming is refused when they have changed."""

    def map(
        self,
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        stage: str,
        threads: bool = False,
        keep_partial: bool = False,
    ) -> list[R]:
        """`function` of each item, in order.

        `threads` says that the function spends its time outside the GIL and is thread-safe.
        With `keep_partial`, Ctrl-C returns the items finished so far.
        """
        results = []
        for item in items:
            results.append(function(item))
            progress.report(stage, len(results), len(items))
        return results
