"""A CGMES model as a pandapower net."""

from collections.abc import Sequence
from pathlib import Path

from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from rpd.core.host import ignoring_warnings
from rpd.errors import InputError
from rpd.grid.elements import Net
from rpd.io.cgmes import converter, sources
from rpd.io.cgmes.branches import CimBranches
from rpd.io.cgmes.limits import OperationalLimits
from rpd.io.cgmes.loads import complete_loads
from rpd.io.cgmes.model import read_model
from rpd.io.cgmes.states import compare_states
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import net_of
from rpd.io.text import PathLike

# These carry no current in a balanced power flow.
_IDLE = (
    *("BusbarSection", "Junction", "Ground", "GroundDisconnector", "GroundingImpedance"),
    *("PetersenCoil", "SurgeArrester"),
)


def read_cgmes(paths: Sequence[PathLike]) -> Net:
    """The model in these zips, folders and XML files, of CGMES 2.4.15 or 3.0."""
    notes: list[str] = []
    remarks = Remarks()
    model = read_model([Path(path).expanduser() for path in paths], notes)
    topology = CimTopology(model, remarks)
    for equipment in topology.equipment():
        if equipment.kind not in (*converter.KINDS, *sources.KINDS, *_IDLE):
            remarks.add("Left out, since there is no model for its kind: {}.", equipment)

    tables = converter.convert(topology, remarks)
    for row, columns in zip(tables["bus"], topology.bus_columns(), strict=True):
        row.update(columns)
    limits = OperationalLimits(topology, remarks)
    limits.bound_voltages(tables["bus"])
    CimBranches(topology, tables, limits, remarks).complete()
    complete_loads(topology, tables, remarks)
    sources.Sources(topology, tables, remarks).add()
    if not tables["ext_grid"]:
        raise InputError(
            f"{model.name}: no machine in service feeds a load, so nothing can be the slack. "
            "Give one a referencePriority of 1 in the SSH profile."
        )
    compare_states(topology, tables, remarks)

    net = net_of(tables, Path(model.name).stem)
    if "q_capability_curve_table" in net:
        with ignoring_warnings():
            create_q_capability_characteristics_object(net)
    net["rpd_notes"] = notes + remarks.notes() + limits.notes()
    return net
