"""MATPOWER data read and solved without rpd, and a small case with many quirks."""

import re

import numpy as np
from pypower.api import ppoption, runpf

from tests import reference

# Shuffled, sparse numbers; a step-up transformer; charging of both signs; a phase shifter; a line
# between two voltage levels; a series capacitor; two generators on a bus, and one on a PQ bus.
QUIRKS = """function mpc = quirks
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
    40 1 30 10 1 4 1 1 0 220 1 1.1 0.9;
    7 3 5 1 0 0 1 1 10 20 1 1.05 0.95;
    300 2 0 0 0 0 1 1 0 220 1 1.1 0.9;
    12 1 -5 8 0 -3 1 1 0 110 1 1.1 0.9;
    5 1 20 4 0 0 1 1 0 0 1 1.1 0.9;
];
mpc.gen = [
    300 10 0 20 -20 1.01 100 1 50 0;
    7 0 0 Inf -Inf 1.02 100 1 90 0;
    300 8 0 5 -5 1.01 100 1 50 0;
    12 4 2 9 -9 1.07 100 1 10 0;
    7 6 0 9 -9 1.02 100 1 10 0;
];
mpc.branch = [
    7 40 0.004 0.06 0.08 80 0 0 0.975 0 1;
    40 300 0.01 0.09 0.05 60 0 0 0 0 1;
    300 12 0.003 0.07 -0.03 0 0 0 1.031 -4 1;
    40 12 0.02 0.11 0.04 0 0 0 0 0 1;
    12 5 0 -0.02 0.01 0 0 0 1 0 1;
    7 5 0.01 0.2 0 45 0 0 0 3 1;
    40 300 0.01 0.09 0.05 0 0 0 0 0 0;
];
"""


def tables(text):
    """The data in a .m text that holds plain numbers only."""
    text = re.sub(r"%.*", "", text)
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1])}
    for name in ("bus", "gen", "branch"):
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].split(";")
        case[name] = np.array([row.split() for row in rows if row.strip()], dtype=float)
    return case


def m_text(case):
    def body(name):
        return "".join(" ".join(map(repr, row)) + ";\n" for row in case[name].tolist())

    parts = [f"mpc.{name} = [\n{body(name)}];\n" for name in ("bus", "gen", "branch")]
    return f"mpc.baseMVA = {case['baseMVA']};\n" + "".join(parts)


def pypower_voltages(case):
    """The complex voltage of each connected bus, by number."""
    case = dict(case)
    for name, width in (("gen", 21), ("branch", 13)):
        case[name] = np.pad(case[name], ((0, 0), (0, max(0, width - case[name].shape[1]))))
    with np.errstate(invalid="ignore"):  # PYPOWER shares reactive power by infinite ranges
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert converged
    return {int(b[0]): b[7] * np.exp(1j * np.radians(b[8])) for b in solved["bus"] if b[1] != 4}


def pandapower_voltages(net):
    reference.runpp(net)
    solved = net.res_bus.dropna(subset="vm_pu")
    return (solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))).to_dict()


def gap(ours, theirs):
    assert ours.keys() == theirs.keys()
    return max(abs(ours[bus] - theirs[bus]) for bus in ours)
