"""What a search has found, as units, a table of its runs, and remarks."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Ints
from rpd.core.notes import Info
from rpd.dg.scoring import Placement, Scorer
from rpd.dg.search import Run
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import PQ
from rpd.grid.units import DG


def units_of(scorer: Scorer, buses: Ints, placement: Placement) -> list[DG]:
    baseline, sizes = scorer.baseline, scorer.sizes
    power = sizes.power(placement.x)
    if len(sizes.axes) > 1 and not baseline.q_limits:  # a generator would only undo any Mvar
        held = baseline.model.base.kind[0, scorer.nodes[placement.sites]] != PQ
        power = np.where(held, power.real, power)
    power = np.where(np.abs(power) < 1e-9 * sizes.reach, 0, power)
    pairs = sorted(zip(buses[placement.sites].tolist(), power.tolist(), strict=True))
    return [DG(bus=bus, p_mw=s.real + 0.0, q_mvar=s.imag + 0.0) for bus, s in pairs]


def runs_table(scorer: Scorer, buses: Ints, runs: list[Run]) -> pd.DataFrame:
    name = {"loss": "loss_mw", "deviation": "deviation_percent"}.get(scorer.objective)
    rows = []
    for run in runs:
        best = run.placements[0]
        value = scorer.unit * scorer.measure(best.sites[None], best.x[None])[0][0]
        rows.append(
            {
                "seed": run.seed,
                "buses": sorted(buses[best.sites].tolist()),
                name or "min_eigenvalue": value if name else -value,
                "solved": best.violation == 0,
                "evaluations": run.evaluations,
            }
        )
    return pd.DataFrame(rows)


def remarks(scorer: Scorer, best: Placement, inputs: dict[str, Any]) -> list[str]:
    sizes, notes = scorer.sizes, []
    if (scorer.allowed > TOLERANCE_PU).any():
        notes.append(
            "The case violates limits that DG is no cure for, and the units may not make them "
            "worse. That narrows the choice; --ignore existing drops those limits."
        )
    if scorer.to_cure.any() and best.violation == 0 and best.limited:
        notes.append(
            "Limits that the case violates without DG bear on the choice, and may cost some of "
            "the objective. --ignore existing drops them."
        )
    if best.violation > 0:
        notes.append(
            "No placement was found that meets the limits; this one comes nearest. "
            "Allow more or larger units or reactive power, or use --ignore existing."
        )
    if idle := int((np.abs(sizes.power(best.x)) < 1e-9 * sizes.reach).sum()):
        notes.append(
            Info(f"No power goes to {idle} of the units: it would not help at any bus tried.")
        )
    capped = inputs["max_mw"] or inputs["max_mvar"] or np.isfinite(sizes.total)
    if not capped and (np.abs(best.x) > sizes.high * (1 - 1e-6)).any():
        notes.append(
            "A unit is as large as the whole load, which is the default limit. "
            "Set another with --max-mw or --max-mvar."
        )
    return notes
