"""What the regulators have done in one solved point, as a table and in notes."""

import numpy as np
import pandas as pd

from rpd.core.notes import Info
from rpd.errors import counted, listed
from rpd.flow.fast import FastEngine
from rpd.flow.model import DEAD, SLACK, Flows, Model
from rpd.grid.elements import rows_of

_COLUMNS = [
    *("element", "index", "regulated_bus", "vm_pu", "min_vm_pu", "max_vm_pu"),
    *("before", "after", "status"),
]
_AT_TARGET, _IN_BAND = "at its target", "in its band"
_OFF_PU = 1e-6  # less would report rounding


def regulator_table(engine: FastEngine, flows: Flows) -> pd.DataFrame:
    """Remote sources and compensators; then taps and shunts, with their positions."""
    rows = [*_sources(engine.model, flows), *_devices(engine, flows)] if engine.regulated else []
    return pd.DataFrame(rows, columns=_COLUMNS)


def _sources(model: Model, flows: Flows) -> list[tuple]:
    assert flows.side is not None
    sources = model.sources
    sources = sources[sources.node.isin(model.remote.plants) | (sources.exponent > 0)]
    statuses = {1: "at max_q_mvar", -1: "at min_q_mvar", 0: _AT_TARGET}
    voltages = flows.vm[0, model.nodes_of(sources.held_bus.to_numpy())]
    cells = rows_of(sources, "element", "index", "held_bus", "held_vm_pu", "node")
    return [
        (*place, vm, target, target, np.nan, np.nan, statuses[int(flows.side[0, node])])
        for (*place, target, node), vm in zip(cells, voltages, strict=True)
    ]


def _devices(engine: FastEngine, flows: Flows) -> list[tuple]:
    bands, model = engine.bands, engine.model
    if bands is None or flows.settings is None:
        return []
    before, after = engine.effects.present[bands.control], flows.settings[0, bands.control]
    vm = flows.vm[0, bands.node]
    wanted = np.sign(bands.error(flows.vm, _OFF_PU)[0])
    step = wanted * bands.direction
    reasons = {
        "without supply": np.isnan(vm),
        _IN_BAND: wanted == 0,
        "bus held by a generator": ~bands.unheld(model, flows.batch)[0],
        "no effect": step == 0,
        "at its last step": np.where(step > 0, after >= bands.highest, after <= bands.lowest),
    }
    status = np.select(list(reasons.values()), list(reasons), "band is between steps")
    bus = model.node_buses()[bands.node]
    cells = zip(
        bus.tolist(), vm, bands.low_vm, bands.high_vm, before, after, status.tolist(), strict=True
    )
    return [(*device, *row) for device, row in zip(bands.devices, cells, strict=True)]


def regulation_notes(engine: FastEngine, flows: Flows) -> list[str]:
    if not (engine.regulated and flows.converged[0]):
        return []
    notes: list[str] = []
    devices = pd.DataFrame(_devices(engine, flows), columns=_COLUMNS)
    if len(devices):
        moved = int((devices.before != devices.after).sum())
        notes.append(Info(f"{moved} of {counted(len(devices), 'regulating device')} moved."))
    for status, rows in devices[devices.status != _IN_BAND].groupby("status"):
        names = listed(rows.element + " " + rows["index"].astype(str), 4)
        notes.append(f"These do not reach their band ({status}): {names}.")
    return notes + _inverter_notes(flows) + _slack_notes(engine.model, flows)


def _inverter_notes(flows: Flows) -> list[str]:
    if flows.fed is None or flows.withheld_mw is None:
        return []
    mvar, withheld = flows.fed[0].imag.sum(), flows.withheld_mw[0].sum()
    text = (
        f"On their curves, {counted(flows.fed.shape[1], 'inverter')} "
        f"{'absorb' if mvar < 0 else 'feed in'} {abs(mvar):.4g} Mvar"
    )
    return [f"{text} and hold back {withheld:.4g} MW." if withheld > 1e-9 else f"{text}."]


def _slack_notes(model: Model, flows: Flows) -> list[str]:
    units = model.sharing
    if units is None:
        return []
    output = flows.batch.output[0]
    running = np.isfinite(output) & (flows.batch.kind[0, units.node] != DEAD)
    moved = (output - model.base.output[0])[running].sum() * model.base_mva
    notes: list[str] = [
        Info(f"The distributed slack changes the scheduled generation by {moved:+.6g} MW.")
    ]
    full = (output >= units.high - _OFF_PU) if moved >= 0 else (output <= units.low + _OFF_PU)
    sharing = running & (units.weight > 0)
    if sharing.any() and full[sharing].all():
        slacks = model.node_buses()[flows.batch.kind[0] == SLACK]
        notes.append(
            "Every unit that shares the slack stands at an active limit. The rest falls to the "
            f"slack at bus {listed(slacks)}, whatever its own limit is."
        )
    return notes
