"""Shares the steps of a period among workers, although each step starts where the last ended."""

from functools import partial

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Ints
from rpd.errors import NoSolutionError
from rpd.parallel import Pool
from rpd.parallel.spans import spans_of
from rpd.timeseries.tally import Tally, tally
from rpd.timeseries.timeline import Timeline

_RUN_UP_HOURS = 24
"""Devices that start anywhere have mostly met their true course after this long."""


def tally_all(timeline: Timeline, pool: Pool, watched: Ints | None = None) -> Tally:
    """The result is that of one walk through all steps, on any number of workers.

    A worker finds the positions that its part starts from by a run-up. Where they turn out not to
    be those in which the part before it ends, the part is solved again.
    """
    if timeline.is_snapshot:
        return tally(timeline, range(1))
    count, block = len(timeline), timeline.block if timeline.is_fast else 1
    spans, counts = spans_of(count, block)
    guessed: list[Tally] = []
    if not timeline.carries or pool.is_shared or pool.checkpoint is not None:
        work = partial(_part, timeline, watched)
        guessed = pool.map(work, spans, stage="Steps", threads=timeline.is_fast, counts=counts)
    if not timeline.carries:
        return Tally.joined(guessed)
    parts, positions = [], timeline.first_positions
    for k, span in enumerate(spans):
        if guessed and np.array_equal(guessed[k].positions[:1], positions):
            parts.append(guessed[k])
        else:
            progress.report("Carrying positions", span[0], count)
            parts.append(tally(timeline, range(*span), positions, watched=watched))
        positions = parts[-1].positions[1:]
    return Tally.joined(parts)


def require_solution(name: str, total: Tally) -> None:
    if not np.isfinite(total.loss_mw).any():
        raise NoSolutionError(
            f"{name}: the power flow converges at no step. Check whether the profiles' "
            "columns are factors or powers, and their units."
        )


def _part(timeline: Timeline, watched: Ints | None, span: tuple[int, int]) -> Tally:
    positions = None
    if timeline.carries and span[0]:
        run_up = min(round(_RUN_UP_HOURS / timeline.profiles.step_hours), span[1] - span[0])
        positions = tally(timeline, range(max(span[0] - run_up - 1, 0), span[0])).positions[1:]
    return tally(timeline, range(*span), positions, watched=watched)
