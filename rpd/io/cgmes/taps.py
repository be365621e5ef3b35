"""Every kind of CGMES tap changer, step by step.

pandapower's converter keeps one for each winding, and has no formulas for phase shifters.
"""

import math
from dataclasses import replace

from rpd.core.notes import Info
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.io.cgmes.model import CimModel
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.regulation import Regulation
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.transformers import (
    TapChanger,
    TapStep,
    asymmetrical_step,
    ratio_steps,
    symmetrical_step,
)

_PHASE_KINDS = ("Tabular", "Linear", "Symmetrical", "Asymmetrical")
KINDS = ("RatioTapChanger", *(f"PhaseTapChanger{kind}" for kind in _PHASE_KINDS))


def tap_changer(
    model: CimModel,
    changer: CimObject,
    winding: int,
    x_ohm: float,
    regulation: Regulation,
    remarks: Remarks,
) -> TapChanger:
    """`x_ohm` is the reactance that the changer's own reactances replace."""
    low, high = round(changer.number("lowStep")), round(changer.number("highStep"))
    if not 0 <= high - low < MAX_POSITIONS:
        raise changer.error(
            f"lowStep ({low}) to highStep ({high}) is no range of taps. Correct them."
        )
    neutral = round(changer.number("neutralStep"))
    position = changer.number("step" if "step" in changer.fields else "normalStep")
    if not low <= position <= high:
        raise changer.error(f"its step ({position:g}) is not from {low} to {high}. Correct it.")
    percent = None
    steps = _tabulated(model, changer, range(low, high + 1), remarks)
    if not steps and changer.kind == "RatioTapChanger":
        percent = changer.number("stepVoltageIncrement")
        steps = ratio_steps(low, high, neutral, percent)
    elif not steps:
        steps = {n: _shifted(changer, n - neutral) for n in range(low, high + 1)}
        steps = _with_reactances(changer, steps, x_ohm)
    ratios = [step.ratio for step in steps.values()]
    if min(ratios) <= 0:
        raise changer.error(f"one of its steps has a ratio of {min(ratios):g}. Correct its steps.")
    if percent is None and position != round(position):
        remarks.add("These tap changers are set to their nearest whole step: {}.", changer)
    width = (max(ratios) - min(ratios)) / max(high - low, 1)
    band = regulation.band(changer, "TapChangerControl", width)
    if changer.kind == "RatioTapChanger" and not changer.flag("ltcFlag", True):
        band = {}
        remarks.add(
            Info(
                "These taps cannot move under load. They never regulate, but a dispatch may set "
                "them: {}."
            ),
            changer,
        )
    return TapChanger(winding, position, neutral, steps, percent, band)


def _tabulated(
    model: CimModel, changer: CimObject, positions: range, remarks: Remarks
) -> dict[int, TapStep]:
    key = "RatioTapChangerTable" if changer.kind == "RatioTapChanger" else "PhaseTapChangerTable"
    if not changer.fields.get(key) and changer.kind != "PhaseTapChangerTabular":
        return {}
    points = model.children(model.need(changer, key), f"{key}Point", key)
    steps = {
        round(point.number("step")): TapStep(
            point.number("ratio", 1),
            point.number("angle", 0),
            1 + point.number("r", 0) / 100,
            1 + point.number("x", 0) / 100,
        )
        for point in points
    }
    if lacking := [position for position in positions if position not in steps]:
        if changer.fields.get("stepVoltageIncrement"):
            remarks.add("These have equal steps, as their tables lack positions: {}.", changer)
            return {}
        raise changer.error(f"its table has no point for step {lacking[0]}. Add it.")
    return {position: steps[position] for position in positions}


def _shifted(changer: CimObject, steps: int) -> TapStep:
    if changer.kind == "PhaseTapChangerLinear":
        return TapStep(1.0, steps * changer.number("stepPhaseShiftIncrement"))
    boost = steps * changer.number("voltageStepIncrement") / 100
    if changer.kind == "PhaseTapChangerSymmetrical":
        return symmetrical_step(boost)
    return asymmetrical_step(boost, changer.number("windingConnectionAngle"))


def _with_reactances(
    changer: CimObject, steps: dict[int, TapStep], x_ohm: float
) -> dict[int, TapStep]:
    """The reactance grows from xMin without a shift to xMax at the largest one."""
    least, most = changer.number("xMin", 0), changer.number("xMax", 0)
    least = least if least > 0 else x_ohm

    def size(step: TapStep) -> float:
        angle = math.radians(step.degree)
        asymmetrical = changer.kind == "PhaseTapChangerAsymmetrical"
        return (math.tan(angle) if asymmetrical else math.sin(angle / 2)) ** 2

    largest = max(map(size, steps.values()))
    if not (0 < least <= most and largest and x_ohm):
        return steps
    return {
        position: replace(step, x_factor=(least + (most - least) * size(step) / largest) / x_ohm)
        for position, step in steps.items()
    }
