"""The tap changers of ##R and ##TT. They are on the winding at node 2."""

import math
from dataclasses import replace

from rpd.core.notes import Info
from rpd.grid.bands import band_columns
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.transformers import (
    TapChanger,
    TapStep,
    asymmetrical_step,
    ratio_steps,
    symmetrical_step,
)
from rpd.io.ucte.records import Record


def tap_changers(
    regulation: Record, winding: int, bus: int, bus_kv: float, remarks: Remarks
) -> list[TapChanger]:
    """`winding`, `bus` and `bus_kv` are those of node 2."""
    taps, get, name = [], regulation.get, f"'{regulation.key}'"
    if get("du") and get("n"):
        count, position = _range(regulation, "n", "tap")
        band = {}
        if 0.5 < (vm_pu := get("U") / bus_kv) < 1.5:
            band = band_columns(bus, vm_pu, abs(get("du")) / 100)
            remarks.add(
                Info("Under regulation, {} keep a band of one step round their target."), name
            )
        elif get("U"):
            remarks.add("The voltage target of {} is not between 0.5 and 1.5 pu: not used.", name)
        if abs(get("du")) * count >= 100:
            raise regulation.error(
                "du times n is 100 % or more, which leaves no ratio. Correct them."
            )
        steps = ratio_steps(-count, count, 0, get("du"))
        taps.append(TapChanger(winding, position, 0, steps, get("du"), band))
    if get("angle_du") and get("angle_n"):
        count, position = _range(regulation, "angle_n", "angle_tap")
        kind = regulation.text[64:68].strip()
        if kind not in ("", "ASYM", "SYMM"):
            raise regulation.error(f"the type (columns 65 to 68) is '{kind}'. Give ASYM or SYMM.")
        boosts = {n: n * get("angle_du") / 100 for n in range(-count, count + 1)}
        if kind == "SYMM":
            sign = math.copysign(1, get("theta"))
            steps = {n: symmetrical_step(sign * boost) for n, boost in boosts.items()}
        else:
            steps = {n: asymmetrical_step(boost, get("theta")) for n, boost in boosts.items()}
        taps.append(TapChanger(winding, position, 0, steps))
        if not math.isnan(regulation.values["P"]):
            remarks.add("Phase shifters keep their position, not their target in MW: {}.", name)
    return taps


def tabulated(
    taps: list[TapChanger], transformer: Record, points: list[Record], remarks: Remarks
) -> list[TapChanger]:
    """The table describes the phase shifter, if there is one."""
    rows = {point.get("tap"): point for point in points}
    if not taps or not rows.keys() >= taps[-1].steps.keys():
        remarks.add(
            "The ##TT table of {} lacks positions, and is not used.", f"'{transformer.key}'"
        )
        return taps

    def step(point: Record) -> TapStep:
        r, x = (point.get(k) / transformer.get(k) if transformer.get(k) else 1.0 for k in "RX")
        if point.get("du") <= -100:
            raise point.error("du is -100 % or less, which leaves no ratio. Correct it.")
        return TapStep(1 + point.get("du") / 100, point.get("alpha"), r, x)

    steps = {position: step(rows[position]) for position in taps[-1].steps}
    return [*taps[:-1], replace(taps[-1], steps=steps, step_percent=None)]


def _range(regulation: Record, count_key: str, position_key: str) -> tuple[int, int]:
    count, position = round(regulation.get(count_key)), round(regulation.get(position_key))
    if math.isnan(regulation.values[position_key]):
        raise regulation.error("the tap's position is blank. Is the line cut off? Complete it.")
    if abs(position) > count:
        raise regulation.error(f"the tap is at {position}, beyond its {count} steps. Correct it.")
    return count, position
