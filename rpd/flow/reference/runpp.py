"""Runs `runpp`, from one start after another."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.host import ignoring_warnings
from rpd.errors import InputError
from rpd.flow.newton import TOLERANCE
from rpd.flow.operating_point import SPURIOUS_VM_PU
from rpd.flow.reference.results import by_set_point, share_reactive_power
from rpd.flow.reference.start import (
    default_start,
    has_only_buses,
    open_ends,
    seed_open_ends,
    stored_start,
)
from rpd.grid.elements import Net, assign, numbers, swapped

# A net's stored options may describe its model, but not how it is solved or rated.
_MODEL_OPTIONS = (
    "calculate_voltage_angles", "consider_line_temperature", "distributed_slack",
    "neglect_open_switch_branches", "switch_rx_ratio", "tdpf", "tdpf_delay_s", "trafo3w_losses",
    "trafo_model", "voltage_depend_loads",
)  # fmt: skip
_ZIP = ("const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent")
_UNLIMITED_MVAR = 1e6  # never binds; a larger one would cost pandapower's sharing its digits
_RESULTS = {"init": "results"}


def solve(
    net: Net, *, seeded: bool = False, once: bool = False, fixed_q: pd.DataFrame | None = None
) -> bool:
    """Run `runpp` on `net`, and say whether it found an operating point.

    If `seeded`, the net's result tables are the first start. Only from there does a solution with
    very low voltages count. With `once`, only the first start is tried. The sources in `fixed_q`,
    which are rows of `voltage_sources`, supply their `q_mvar` and hold no voltage.
    """
    stored = net.get("user_pf_options") or {}
    options = {key: stored[key] for key in _MODEL_OPTIONS if key in stored}
    starts = list(_starts(net, seeded))[: 1 if once else None]
    limited, solved = fixed_q is not None, False
    tables = _stand_in_limits(net, fixed_q) | open_ends(net)
    with swapped(net, user_pf_options=options, **tables):
        if seeded:
            seed_open_ends(net)
        for start in starts:
            if start is _RESULTS and has_zip_loads(net):
                solved = _balance(net, limited)  # pandapower's own load model would leave the seed
            elif _runpp(net, limited, start):
                solved = start is _RESULTS or net.res_bus.vm_pu.min() >= SPURIOUS_VM_PU
                if solved and has_zip_loads(net):
                    solved = _balance(net, limited)
            if solved:
                break
    if "bus" in tables:
        net.res_bus = net.res_bus.reindex(net.bus.index)
    net.converged = bool(solved)
    if solved:
        share_reactive_power(net)
    return net.converged


def unused_options(net: Net) -> list[str]:
    """The net's stored options that would change what plain `runpp` answers, and are not used."""
    stored = net.get("user_pf_options") or {}
    unused = [key for key in ("enforce_q_lims", "enforce_p_lims") if stored.get(key)]
    if stored.get("trafo_loading", "current") != "current":
        unused.append("trafo_loading")
    return unused


def has_zip_loads(net: Net) -> bool:
    wanted = (net.get("user_pf_options") or {}).get("voltage_depend_loads", True)
    return wanted and any(numbers(net.load, column, 0).any() for column in _ZIP)


def zip_shares(net: Net) -> tuple[Floats, Floats, Floats, Floats]:
    """Each load's constant-current share of P and of Q, then its constant-impedance shares."""
    scale = 0.01 if has_zip_loads(net) else 0.0
    i_p, i_q, z_p, z_q = (scale * numbers(net.load, column, 0) for column in _ZIP)
    return i_p, i_q, z_p, z_q


def _starts(net: Net, seeded: bool) -> Iterator[dict[str, Any]]:
    if seeded:
        yield _RESULTS
    if np.isfinite(stored := stored_start(net)).all() and has_only_buses(net):
        yield {"init_vm_pu": np.abs(stored), "init_va_degree": np.angle(stored, deg=True)}
    yield default_start(net)
    yield {"init": "flat"}


def _runpp(net: Net, q_limits: bool, options: dict[str, Any]) -> bool:
    # pandapower models DC lines as gens, and leaves traces of them in the table.
    gens = net.gen.copy() if len(net.dcline) else net.gen
    try:
        with ignoring_warnings(), np.errstate(all="ignore"):
            # Without numba: compiling pandapower's functions takes longer than a whole study.
            pp.runpp(
                net,
                enforce_q_lims=q_limits,
                tolerance_mva=TOLERANCE,
                max_iteration=20,
                numba=False,
                lightsim2grid=False,
                **options,
            )
    except pp.LoadflowNotConverged:
        return False
    except Exception as error:  # pandapower raises every kind of exception for a faulty net
        hint = ""
        if isinstance(error, FloatingPointError):
            # The default start is a DC flow, which a branch without reactance has not.
            if not {"init", "init_va_degree"} & options.keys():
                return False
            hint = " Look for a branch with no impedance."
        raise InputError(
            f"pandapower cannot model the network: {type(error).__name__}: {error}.{hint} "
            "pandapower.diagnostic(net) may show what to correct."
        ) from error
    finally:
        net.gen = gens
    return bool(np.isfinite(net.res_bus.vm_pu).any())


def _balance(net: Net, q_limits: bool) -> bool:
    """Solve until every load draws what its own model asks for at its voltage.

    pandapower averages the voltage dependence of a bus's loads and applies it to all power at
    the bus, generation too, so that its solution may not balance. Fixed loads do balance.
    """
    i_p, i_q, z_p, z_q = zip_shares(net)
    for _ in range(100):
        before = numbers(net.res_bus, "vm_pu", 1)
        vm = before[net.res_bus.index.get_indexer(net.load.bus)]
        fixed = net.load.assign(
            p_mw=net.load.p_mw * (1 + i_p * (vm - 1) + z_p * (vm**2 - 1)),
            q_mvar=net.load.q_mvar * (1 + i_q * (vm - 1) + z_q * (vm**2 - 1)),
            **dict.fromkeys(_ZIP, 0.0),
        )
        with swapped(net, load=fixed):
            if not _runpp(net, q_limits, _RESULTS):
                return False
        if np.abs(numbers(net.res_bus, "vm_pu", 1) - before).max() < 1e-10:
            return True
    return False


def _stand_in_limits(net: Net, fixed_q: pd.DataFrame | None) -> dict[str, Any]:
    """Tables whose reactive limits fix these sources, and restrict nothing else."""
    # Unless enforced, limits only divide a bus's reactive power, and small ones lose no digit.
    reach = 1.0 if fixed_q is None else _UNLIMITED_MVAR
    tables = {"gen": net.gen.assign(reactive_capability_curve=False), "dcline": net.dcline.copy()}
    for element, end in (("gen", ""), ("dcline", "_from"), ("dcline", "_to")):
        tables[element][f"min_q{end}_mvar"], tables[element][f"max_q{end}_mvar"] = -reach, reach
    if fixed_q is None:
        return tables
    for element, set_point, rows in by_set_point(fixed_q):
        end, fixed = set_point.removeprefix("vm").removesuffix("_pu"), fixed_q[rows]
        for column in (f"min_q{end}_mvar", f"max_q{end}_mvar"):
            assign(tables[element], fixed["index"], column, fixed.q_mvar.to_numpy())
    unclipped = {"min_q_mvar": np.nan, "max_q_mvar": np.nan, "reactive_capability_curve": False}
    return tables | {"sgen": net.sgen.assign(**unclipped)}
