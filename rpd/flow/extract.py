"""Reads pandapower's internal per-unit model. No other module touches its private names."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from pandapower.pd2ppc import _pd2ppc
from pandapower.pf.run_dc_pf import _run_dc_pf
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.core.host import ignoring_warnings
from rpd.flow.model import PQ, PV
from rpd.grid.compensators import svc_mvar
from rpd.grid.controls import Control, set_controls
from rpd.grid.copies import copy_net
from rpd.grid.elements import Net, in_service, numbers


@dataclass(frozen=True)
class InternalModel:
    """Nodes and branches in service, in per unit. Loads count as constant power."""

    bus_node: Ints
    """For each row of net.bus; -1 where it is not energised."""
    kind: Ints
    node_kv: Floats
    voltage: Complexes
    injection: Complexes
    shunt: Complexes
    ends: Ints
    stamps: Complexes
    branches: pd.DataFrame
    """element, index, and the winding (0, 1, 2) of a three-winding transformer."""


class Extractor:
    """Works on its own copy of a net that `reference.solve` has been tried on."""

    def __init__(self, net: Net, solved: bool) -> None:
        self._solution = net._ppc["bus"] if solved else None
        self._net = copy_net(net)
        self._net._options.update(
            init_vm_pu="flat", init_va_degree="flat", init_results=False, enforce_q_lims=False
        )
        _add_auxiliary_elements(self._net)
        with ignoring_warnings():
            self._ppc, self._ppci = _pd2ppc(self._net)

    def internal(self) -> InternalModel:
        net, ppci = self._net, self._ppci
        bus, gen, base = ppci["bus"].copy(), ppci["gen"], ppci["baseMVA"]
        gen_node = gen[:, idx_gen.GEN_BUS].astype(int)
        injection = -(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD])
        np.add.at(injection, gen_node, gen[:, idx_gen.PG])

        # Without a solution, a DC flow at least gives the angles that phase shifters need.
        if self._solution is not None:
            start = self._solution[: len(bus)]
        else:
            start = _run_dc_pf(ppci)["bus"] if ppci["branch"][:, idx_brch.BR_X].all() else bus
        vm, va = start[:, idx_bus.VM].copy(), np.nan_to_num(start[:, idx_bus.VA])
        vm[gen_node] = gen[:, idx_gen.VG]

        bus_node = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
        internal = InternalModel(
            bus_node=np.where((bus_node >= 0) & (bus_node < len(bus)), bus_node, -1),
            kind=bus[:, idx_bus.BUS_TYPE].astype(np.int8),
            node_kv=bus[:, idx_bus.BASE_KV],
            voltage=vm * np.exp(1j * np.radians(va)),
            injection=injection / base,
            shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base,
            ends=ppci["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64),
            stamps=_stamps(ppci["branch"]),
            branches=self._branches()[ppci["internal"]["branch_is"]].reset_index(drop=True),
        )
        if len(net.svc) or len(net.ssc):
            return self._with_compensators(internal)
        return internal

    def _with_compensators(self, internal: InternalModel) -> InternalModel:
        """An svc holds its own node. The converter of an ssc is a source behind its impedance."""
        net, kind, voltage = self._net, internal.kind, internal.voltage
        lookups = net._pd2ppc_lookups

        def hold(node: int, vm_pu: float) -> None:
            if kind[node] == PQ:
                kind[node], voltage[node] = PV, vm_pu * np.exp(1j * np.angle(voltage[node]))

        svcs = in_service(net, "svc")
        mvar = svc_mvar(net, svcs, numbers(svcs, "thyristor_firing_angle_degree"))
        for svc, fixed_mvar in zip(svcs.itertuples(), mvar, strict=True):
            if (node := lookups["bus"][svc.bus]) >= len(kind):
                continue
            if svc.controllable:
                hold(node, svc.set_vm_pu)
            else:
                internal.shunt[node] += 1j * fixed_mvar / net.sn_mva

        ends, stamps, rows = [internal.ends], [internal.stamps], []
        for ssc in in_service(net, "ssc").itertuples():
            converter = lookups["aux"]["ssc"][net.ssc.index.get_loc(ssc.Index)]
            node, inside = lookups["bus"][[ssc.bus, converter]]
            if max(node, inside) >= len(kind):
                continue
            kind[inside], voltage[inside] = PQ, voltage[node]
            hold(inside, ssc.set_vm_pu if ssc.controllable else ssc.vm_internal_pu)
            y = internal.node_kv[node] ** 2 / net.sn_mva / complex(ssc.r_ohm, ssc.x_ohm)
            ends.append(np.array([[node, inside]]))
            stamps.append(np.array([[y, -y, -y, y]]))
            rows.append(("ssc", ssc.Index, 0))
        if not rows:
            return internal
        added = pd.DataFrame(rows, columns=internal.branches.columns)
        branches = pd.concat([internal.branches, added], ignore_index=True)
        return replace(internal, ends=np.vstack(ends), stamps=np.vstack(stamps), branches=branches)

    def _branches(self) -> pd.DataFrame:
        net, rows = self._net, []
        for element in net._pd2ppc_lookups["branch"]:
            index = net[element].index
            if element == "switch":
                index = index[np.asarray(net._impedance_bb_switches)]
            windings = range(3 if element == "trafo3w" else 1)
            rows += [(element, i, winding) for winding in windings for i in index.tolist()]
        return pd.DataFrame(rows, columns=["element", "index", "winding"])

    def stamps_at(self, taps: Sequence[Control], positions: Sequence[float]) -> Complexes:
        """All branches' admittances with the taps at these positions."""
        set_controls(self._net, taps, positions)
        moved = {cell[0] for tap in taps for cell in tap.cells}
        with ignoring_warnings():
            if "trafo" in moved:
                _calc_trafo_parameter(self._net, self._ppc)
            if "trafo3w" in moved:
                _calc_trafo3w_parameter(self._net, self._ppc)
        return _stamps(self._ppc["branch"][self._ppci["internal"]["branch_is"]])


def _stamps(rows: Floats) -> Complexes:
    tt, ff, ft, tf = branch_vectors(rows, len(rows))
    return np.column_stack([ff, ft, tf, tt]).astype(complex)
