"""pandapower's own power flow: the judge of every answer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandapower as pp

from rpd.arrays import Complexes, Floats
from rpd.errors import InputError
from rpd.flow.newton import TOLERANCE
from rpd.grid.elements import Net, assign, dc_loss_mw, electrical_buses, numbers, voltage_sources
from rpd.host import ignoring_warnings

# A net's stored options may describe its model, but not how it is solved or rated.
_MODEL_OPTIONS = (
    "calculate_voltage_angles", "consider_line_temperature", "distributed_slack",
    "neglect_open_switch_branches", "switch_rx_ratio", "tdpf", "tdpf_delay_s", "trafo3w_losses",
    "trafo_model", "voltage_depend_loads",
)  # fmt: skip
_ZIP = ("const_i_p_percent", "const_i_q_percent", "const_z_p_percent", "const_z_q_percent")
_LOSSY = ("line", "trafo", "trafo3w", "impedance", "tcsc", "line_dc")

Start = Callable[[], Complexes]


def solve(
    net: Net, *, q_limits: bool = False, start: Start | None = None, once: bool = False
) -> bool:
    """Run `runpp` on `net`, and say whether it converged.

    `start` gives a voltage for each bus, and is asked only after the usual starts have failed.
    With `once`, the only start is the net's last solution, if it has one.
    """
    starts = [{"init": "results"}] if once and net.converged else _starts(net, start)
    stored = net.get("user_pf_options") or {}
    options = {key: stored[key] for key in _MODEL_OPTIONS if key in stored}
    with _swapped(net, user_pf_options=options, **(_pooled_limits(net) if q_limits else {})):
        if not any(_runpp(net, q_limits, init) for init in starts):
            return False
        return _balance(net, q_limits) if has_zip_loads(net) else True


def loss_mw(net: Net) -> float:
    """The active loss in all branches of a solved net."""
    loss = sum(np.nansum(numbers(net[f"res_{element}"], "pl_mw")) for element in _LOSSY)
    switches = net.res_switch[(net.switch.et == "b").reindex(net.res_switch.index).to_numpy(bool)]
    in_switches = np.nansum(numbers(switches, "p_from_mw") + numbers(switches, "p_to_mw"))
    return float(loss + in_switches) + dc_loss_mw(net)


def unused_options(net: Net) -> list[str]:
    """The net's stored options that would change what plain `runpp` answers, and are not used."""
    stored = net.get("user_pf_options") or {}
    unused = [key for key in ("enforce_q_lims", "enforce_p_lims") if stored.get(key)]
    return unused + ["trafo_loading"] * (stored.get("trafo_loading", "current") != "current")


def has_zip_loads(net: Net) -> bool:
    wanted = (net.get("user_pf_options") or {}).get("voltage_depend_loads", True)
    return wanted and any(numbers(net.load, column, 0).any() for column in _ZIP)


def zip_shares(net: Net) -> tuple[Floats, Floats, Floats, Floats]:
    """Each load's constant-current share of P and of Q, then its constant-impedance shares."""
    scale = has_zip_loads(net) / 100
    i_p, i_q, z_p, z_q = (scale * numbers(net.load, column, 0) for column in _ZIP)
    return i_p, i_q, z_p, z_q


def _starts(net: Net, start: Start | None) -> Iterator[dict[str, Any]]:
    vm, va = numbers(net.bus, "start_vm_pu"), numbers(net.bus, "start_va_degree")
    if (vm > 0).all() and np.isfinite(va).all():
        yield {"init_vm_pu": vm, "init_va_degree": va}
    yield {}
    if start is not None and np.isfinite(hint := start()).any():
        hint = np.where(np.abs(hint) > 0, hint, 1)
        yield {"init_vm_pu": np.abs(hint), "init_va_degree": np.angle(hint, deg=True)}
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
        hint = " Look for a branch with no impedance." * isinstance(error, FloatingPointError)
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
        with _swapped(net, load=fixed):
            if not _runpp(net, q_limits, {"init": "results"}):
                return False
        if np.abs(numbers(net.res_bus, "vm_pu", 1) - before).max() < 1e-10:
            return True
    return False


def _pooled_limits(net: Net) -> dict[str, Any]:
    """Tables with which pandapower switches a bus only when all its sources are exhausted.

    Left alone, it switches as soon as one of them is, and also clips the Q of sgens.
    """
    tables = {"sgen": net.sgen.assign(min_q_mvar=np.nan, max_q_mvar=np.nan)}
    sources = voltage_sources(net)
    groups = sources.groupby(electrical_buses(net)[sources.bus].to_numpy())
    tables["dcline"] = net.dcline.copy()
    # Capability curves are in the sources' limits already.
    tables["gen"] = net.gen.assign(reactive_capability_curve=False)
    at_slack = groups.slack.transform("any")
    for side in ("min", "max"):
        even = groups[f"{side}_q_mvar"].transform("mean")
        even = even.where(np.isfinite(even) & ~at_slack)
        for (element, set_point), rows in sources.groupby(["element", "column"]):
            if element in tables:
                column = f"{side}_q{str(set_point).removeprefix('vm').removesuffix('_pu')}_mvar"
                assign(tables[element], rows["index"], column, even[rows.index].to_numpy())
    return tables


@contextmanager
def _swapped(net: Net, **tables: Any) -> Iterator[None]:
    kept = {name: net.get(name, {}) for name in tables}
    net.update(tables)
    try:
        yield
    finally:
        net.update(kept)
