"""Regulation beside OpenLoadFlow: the same states, and the time of N-1, on one thread each."""

import sys
import tempfile
import time

import numpy as np
import pandapower as pp
import pandas as pd
from common import QUICK, matpower_data, needed, sample
from scipy.io import savemat

import rpd

DATA = matpower_data()
ps = needed("pypowsybl")
KV, BUSES = 100.0, 12
KINDS = (
    "remote",
    "shared",
    "shared, at limits",
    "slack",
    "svc",
    "svc, at its limit",
    "taps",
    "shunts",
)


def parameters(*, distributed=False, taps=False, shunts=False, exact=True):
    more = {"slackBusSelectionMode": "NAME", "slackBusesIds": "V0"} if exact else {}
    if exact:
        more |= {"newtonRaphsonConvEpsPerEq": "1e-10", "slackBusPMaxMismatch": "1e-5"}
        more |= {"transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL"}
        more |= {"shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL"}
    return ps.loadflow.Parameters(
        distributed_slack=distributed,
        use_reactive_limits=True,
        read_slack_bus=not exact,
        transformer_voltage_control_on=taps,
        shunt_compensator_voltage_control_on=shunts,
        provider_parameters=more,
    )


class Twins:
    """One random mesh, built for pandapower and for OpenLoadFlow. Bus k has a load L{k}."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.ours, self.theirs = pp.create_empty_network(sn_mva=100), ps.network.create_empty()
        self.theirs.create_substations(id="S")
        for k in range(BUSES):
            self.bus(rng.uniform(5, 25), rng.uniform(0, 10))
            if k:
                self.line(k, int(rng.integers(k)))
        for _ in range(BUSES // 2):
            self.line(*rng.choice(BUSES, 2, replace=False).tolist())
        limits = {"min_p_mw": 0.0, "max_p_mw": 500.0, "scheduled_p_mw": 50.0}
        pp.create_ext_grid(self.ours, 0, 1.02, **limits)
        self._generator(0, 0, 1.02, 50, 500, 9000)

    def bus(self, p_mw=0.0, q_mvar=0.0):
        k = int(pp.create_bus(self.ours, KV))
        pp.create_load(self.ours, k, p_mw, q_mvar)
        levels = {"substation_id": "S", "topology_kind": "BUS_BREAKER", "nominal_v": KV}
        self.theirs.create_voltage_levels(id=f"V{k}", **levels)
        self.theirs.create_buses(id=f"B{k}", voltage_level_id=f"V{k}")
        self.theirs.create_loads(id=f"L{k}", **at(k), p0=p_mw, q0=q_mvar)
        return k

    def line(self, a, b):
        r, x = self.rng.uniform(1, 4), self.rng.uniform(6, 18)
        k = pp.create_line_from_parameters(self.ours, a, b, 1, r, x, 0, 1)
        self.theirs.create_lines(id=f"line{k}", **between(a, b), r=r, x=x, g1=0, b1=0, g2=0, b2=0)

    def plant(self, held, reach=200.0, most_mw=90.0):
        terminal = self.bus()
        self.line(terminal, held)
        stated = {"regulated_bus": held, "regulated_vm_pu": 1.015, "max_p_mw": most_mw}
        pp.create_gen(self.ours, terminal, 20, min_q_mvar=-reach, max_q_mvar=reach, **stated)
        self._generator(terminal, held, 1.015, 20, most_mw, reach)

    def _generator(self, bus, held, vm_pu, p_mw, most_mw, reach):
        name, active = f"G{bus}", {"target_p": p_mw, "min_p": 0, "max_p": most_mw}
        self.theirs.create_generators(
            id=name, **at(bus), **active, target_v=vm_pu * KV, voltage_regulator_on=True
        )
        self.theirs.update_generators(id=name, regulated_element_id=f"L{held}")
        self.theirs.create_minmax_reactive_limits(id=name, min_q=-reach, max_q=reach)

    def svc(self, bus, mvar):
        limits = {"min_q_mvar": -mvar, "max_q_mvar": mvar}
        pp.create_gen(self.ours, bus, 0, 1.03, **limits, compensator="svc")
        held = {"regulation_mode": "VOLTAGE", "regulating": True, "target_v": 1.03 * KV}
        self.theirs.create_static_var_compensators(
            id="svc", **at(bus), **held, b_min=-mvar / KV**2, b_max=mvar / KV**2
        )

    def tap_changer(self, bus):
        low = self.bus(30, 15)
        taps = {"tap_side": "lv", "tap_changer_type": "Ratio", "tap_step_percent": 1.25}
        taps |= {"tap_neutral": 0, "tap_pos": 0, "tap_min": -12, "tap_max": 12}
        pp.create_transformer_from_parameters(
            self.ours, bus, low, 100, KV, KV, 0, 12, 0, 0, **taps, **band(low)
        )
        self.theirs.create_2_windings_transformers(
            id="T", **between(bus, low), rated_u1=KV, rated_u2=KV, r=0, x=12, g=0, b=0
        )
        ratios = 1 + 0.0125 * np.arange(-12, 13)
        steps = {"rho": ratios, "x": 100 * (ratios**2 - 1), "r": 0.0, "g": 0.0, "b": 0.0}
        changer = {"tap": 0, "low_tap": -12, "oltc": True, "regulating": True}
        changer |= {"target_v": KV, "target_deadband": 0.02 * KV, "regulated_side": "TWO"}
        self.theirs.create_ratio_tap_changers(
            pd.DataFrame(changer, index=pd.Index(["T"], name="id")),
            pd.DataFrame(steps, index=pd.Index(["T"] * len(ratios), name="id")),
        )
        return low

    def bank(self, bus):
        far = self.bus(20, 25)
        self.line(far, bus)
        pp.create_shunt(self.ours, far, -4, step=0, max_step=30, **band(far))
        name = pd.Index(["C"], name="id")
        bank = at(far) | {"model_type": "LINEAR", "section_count": 0}
        bank |= {"target_v": KV, "target_deadband": 0.02 * KV}
        steps = {"g_per_section": 0.0, "b_per_section": 4 / KV**2, "max_section_count": 30}
        self.theirs.create_shunt_compensators(pd.DataFrame(bank, name), pd.DataFrame(steps, name))
        self.theirs.update_shunt_compensators(id="C", voltage_regulation_on=True)
        return far


def at(bus):
    return {"voltage_level_id": f"V{bus}", "bus_id": f"B{bus}"}


def between(a, b):
    levels = {"voltage_level1_id": f"V{a}", "voltage_level2_id": f"V{b}"}
    return levels | {"bus1_id": f"B{a}", "bus2_id": f"B{b}"}


def band(bus):
    return {"regulated_bus": bus, "min_regulated_vm_pu": 0.99, "max_regulated_vm_pu": 1.01}


def compare(kind, seed):
    """The largest difference of the voltages; for steps, whether both end in the band.

    None where OpenLoadFlow finds no solution.
    """
    twins, banded = Twins(seed), None
    if kind in ("remote", "slack"):
        twins.plant(5, most_mw=23)
        twins.plant(9)
    elif kind.startswith("shared"):
        scale = 1 if kind == "shared" else 0.05
        twins.plant(7, 100 * scale)
        twins.plant(7, 300 * scale)
    elif kind.startswith("svc"):
        twins.svc(8, 300 if kind == "svc" else 10)
    else:
        banded = twins.tap_changer(6) if kind == "taps" else twins.bank(6)
    options = {"distributed": kind == "slack", "taps": kind == "taps", "shunts": kind == "shunts"}
    (outcome,) = ps.loadflow.run_ac(twins.theirs, parameters(**options))
    if outcome.status.name != "CONVERGED":
        return None
    theirs = twins.theirs.get_bus_breaker_view_buses().v_mag.to_numpy() / KV
    slack, regulate = "distributed" if kind == "slack" else None, kind if banded else None
    ours = rpd.power_flow(twins.ours, q_limits=True, slack=slack, regulate=regulate).buses.vm_pu
    if banded:
        return (abs(ours[banded] - 1) <= 0.01) == (abs(theirs[banded] - 1) <= 0.01)
    return np.abs(ours - theirs).max()


def states():
    seeds = sample(range(10))
    print("\n| Regulation | Networks that OpenLoadFlow solves | Difference |\n|---|---|---|")
    for kind in KINDS:
        found = [result for seed in seeds if (result := compare(kind, seed)) is not None]
        if kind in ("taps", "shunts"):
            outcome = f"{sum(found)} end alike, in the band or not"
        else:
            outcome = f"{max(found, default=np.nan):.0e} pu"
        print(f"| {kind} | {len(found)} of {len(seeds)} | {outcome} |", flush=True)


def outages(name="case30" if QUICK else "case_ACTIVSg2000", every=8):
    """OpenLoadFlow takes every eighth outage, since all would take it minutes."""
    frames = needed("matpowercaseframes").CaseFrames(str(DATA / f"{name}.m"))
    tables = {table: getattr(frames, table).to_numpy(float) for table in ("bus", "gen", "branch")}
    with tempfile.TemporaryDirectory() as folder:
        savemat(f"{folder}/case.mat", {"mpc": {"version": "2", "baseMVA": 100.0, **tables}})
        network = ps.network.load(f"{folder}/case.mat")
    running = network.get_generators().query("connected").index
    elements = [*network.get_branches().index, *running]

    def seconds(chosen):
        analysis = ps.security.create_analysis()
        analysis.add_single_element_contingencies(chosen)
        begin = time.process_time()
        analysis.run_ac(network, parameters(distributed=True, exact=False))
        return time.process_time() - begin

    once, some = seconds(elements[:1]), elements[::every]
    theirs = (seconds(some) - once) / (len(some) - 1)

    options = {"q_limits": True, "slack": "distributed", "jobs": 1}
    rpd.screen_contingencies("ieee14", **options)  # compiles the kernels
    begin = time.process_time()
    result = rpd.screen_contingencies(DATA / f"{name}.m", **options)
    ours = (time.process_time() - begin) / len(result.outages)
    print("\n| N-1 | Outages | rpd, ms each | OpenLoadFlow | Ratio |\n|---|---|---|---|---|")
    figures = f"{1e3 * ours:.1f} | {1e3 * theirs:.0f} | {theirs / ours:.1f}"
    print(f"| {name} | {len(result.outages):,} | {figures} |")


if __name__ == "__main__":
    for part in (states, outages):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
