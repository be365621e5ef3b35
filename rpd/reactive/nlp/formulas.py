"""The equations of one branch, shunt or bank, in polar voltages.

A formula's variables are the magnitudes of its nodes, then a branch's two angles, then a position.
It gives the active and the reactive power that each of its nodes sends into the element.
"""

from functools import cache
from typing import Any

import casadi as ca

from rpd.reactive.nlp.builder import Formula
from rpd.reactive.nlp.curves import curve_values


def branch(x: Any, admittances: Any) -> list[Any]:
    g_ff, b_ff, g_ft, b_ft, g_tf, b_tf, g_tt, b_tt = ca.vertsplit(admittances)
    vf, vt, angle = x[0], x[1], x[2] - x[3]
    cos, sin = vf * vt * ca.cos(angle), vf * vt * ca.sin(angle)
    return [
        g_ff * vf**2 + g_ft * cos + b_ft * sin,
        g_ft * sin - b_ft * cos - b_ff * vf**2,
        g_tt * vt**2 + g_tf * cos - b_tf * sin,
        -g_tf * sin - b_tf * cos - b_tt * vt**2,
    ]


def tapped_branch(x: Any, curves: Any) -> list[Any]:
    return branch(x, curve_values(x[4], curves))


def shunt(x: Any, data: Any) -> list[Any]:
    """The power that a shunt draws. Its data are an admittance and a constant current."""
    g, b, p, q = ca.vertsplit(data)
    return [g * x[0] ** 2 + p * x[0], q * x[0] - b * x[0] ** 2]


def bank(x: Any, curves: Any) -> list[Any]:
    return shunt(x, ca.vertcat(curve_values(x[1], curves), 0, 0))


def new_bank(x: Any, per_setting: Any) -> list[Any]:
    return [0 * x[0], -per_setting[0] * x[1] * x[0] ** 2]


def growing_load(x: Any, data: Any) -> list[Any]:
    """The added load that depends on the voltage: a `shunt`, times the growth."""
    return [x[1] * power for power in shunt(x, data)]


def share(x: Any, data: Any) -> list[Any]:
    """A unit's move at a level of the distributed slack."""
    weight, origin, down, up = ca.vertsplit(data)
    return [ca.fmin(ca.fmax(weight * (x[0] - origin), down), up)]


def product(x: Any, _: Any) -> list[Any]:
    return [x[0] * x[1]]


def squared_distance(x: Any, target: Any) -> list[Any]:
    return [(x[0] - target[0]) ** 2]


@cache
def loading(flows: Formula) -> Formula:
    """The squared current at a branch's ends, or its squared power where a last datum is 0."""

    def formula(x: Any, data: Any) -> list[Any]:
        (pf, qf, pt, qt), current = flows(x, data[:-1]), data[-1]
        ends = ((pf, qf, x[0]), (pt, qt, x[1]))
        return [(p**2 + q**2) / (current * vm**2 + 1 - current) for p, q, vm in ends]

    return formula


@cache
def change(flows: Formula, voltages: int) -> Formula:
    """How the outputs change along a direction of the voltages, given by the last variables."""

    def formula(x: Any, data: Any) -> list[Any]:
        outputs = ca.vertcat(*flows(x, data))
        return ca.vertsplit(ca.jtimes(outputs, x[:voltages], x[-voltages:]))

    return formula
