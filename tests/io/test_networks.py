import json
import sys

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, SplineCharacteristic
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from rpd.errors import InputError
from rpd.grid.copies import copy_net
from rpd.io.networks import read_network
from rpd.io.pandapower.checks import check_network
from tests.io.second_opinion import gap, pandapower_voltages

# Importing this module of the standard library is harmless, and nothing else does it.
FOREIGN = {"_module": "tabnanny", "_class": "NannyNag", "_object": "{}"}


@pytest.fixture(scope="module")
def simple():
    return examples.example_simple()


@pytest.fixture
def net(simple):
    return copy_net(simple)


@pytest.fixture
def reread(tmp_path):
    def run(net, change=lambda tables: None):
        document = json.loads(pp.to_json(net))
        change(document["_object"])
        (tmp_path / "net.json").write_text(json.dumps(document), encoding="utf-8-sig")
        return read_network(tmp_path / "net.json")

    return run


def test_a_saved_net_is_read_as_pandapower_reads_it(net, reread):
    net.bus.loc[0, "geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    net.bus.loc[1, "name"] = 'Köln "_module" \\ \U0001f50c'
    net["extra"] = {"pair": (1, 2), "count": np.int64(3)}
    before = pandapower_voltages(net)
    ours = reread(net)
    assert ours.pop("rpd_notes") == []
    assert pp.to_json(ours) == pp.to_json(pp.from_json_string(pp.to_json(net)))
    assert gap(pandapower_voltages(ours), before) < 1e-12


def test_an_older_format_is_converted(net, reread):
    net.trafo["tap_pos"] = 4.0
    before = pandapower_voltages(net)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    net.version = "2.4.0"
    old = reread(net, lambda tables: tables.pop("format_version"))
    assert gap(pandapower_voltages(old), before) < 1e-12


def test_controllers_are_read_but_not_loaded(net, reread):
    ContinuousTapControl(net, 0, 1.0)
    loaded = reread(net)
    assert loaded.controller.empty
    assert loaded.trafo.regulated_bus[0] == net.trafo.lv_bus[0]


def test_capability_curves_and_splines_are_kept(net, reread):
    curve = {"p_mw": [0.0, 12.0], "q_min_mvar": [-2.0, 0.0], "q_max_mvar": [2.0, 0.0]}
    net["q_capability_curve_table"] = pd.DataFrame(curve).assign(id_q_capability_curve=0)
    net.gen["id_q_capability_characteristic"] = pd.array([0], dtype="Int64")
    net.gen["curve_style"] = "straightLineYValues"
    create_q_capability_characteristics_object(net)
    SplineCharacteristic(net, [0, 1, 2], [0, 1, 4])
    loaded = reread(net)
    pp.runpp(loaded, enforce_q_lims=True, numba=False)
    assert abs(loaded.res_gen.q_mvar[0]) == pytest.approx(1)
    assert loaded.characteristic.object[0](1.5) == pytest.approx(2.25)
    assert loaded["rpd_notes"] == []


def in_a_cell(table, value):
    cells = json.loads(table["_object"])
    cells["data"][0][0] = value
    return table | {"_object": json.dumps(cells)}


def escaped(table):
    return table | {"_object": table["_object"].replace("_module", "\\u005fmodule")}


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.update(name=FOREIGN),
        lambda t: t.update(name=FOREIGN | {"_class": "function", "_object": "check"}),
        lambda t: t.update(std_types={"line": [FOREIGN]}),
        lambda t: t.update(bus=in_a_cell(t["bus"], FOREIGN)),
        lambda t: t.update(bus=escaped(in_a_cell(t["bus"], FOREIGN))),
        lambda t: t.update(bus=in_a_cell(t["bus"], in_a_cell(t["line"], FOREIGN))),
        lambda t: t["bus"].update(dtype=FOREIGN),
        lambda t: t.update(name={"_module": "builtins", "_class": "tuple", "_object": [FOREIGN]}),
        lambda t: t.update(x=FOREIGN | {"_module": "pandapower.x", "_object": json.dumps(FOREIGN)}),
    ],
)
def test_foreign_objects_are_refused_and_never_imported(net, reread, change):
    with pytest.raises(InputError, match=r"names the Python object tabnanny\."):
        reread(net, change)
    assert "tabnanny" not in sys.modules


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t["bus"].update(_object="/other.json"), "not valid JSON"),
        (lambda t: t["bus"].update(compression="zip"), "'bus' is damaged"),
        (lambda t: t["bus"].update(orient="sideways"), "cannot be loaded"),
        (lambda t: t.update(version="99.0", format_version="99.0"), "newer"),
        (lambda t: t.update(line=3), "no table 'line'"),
        (
            lambda t: t.update(x={"_module": "numpy", "_class": "load", "_object": "x"}),
            "numpy.load",
        ),
    ],
)
def test_damaged_nets_are_refused(net, reread, change, message):
    with pytest.raises(InputError, match=message):
        reread(net, change)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("net.p", "", "pickles are refused"),
        ("net.dgs", "", "converters"),
        ("result.json", '{"kind": "flow", "format_version": 1}', "network.json beside it"),
        ("list.json", "[1]", "not a pandapower net"),
    ],
)
def test_other_files_are_explained(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_network(tmp_path / name)


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("load", "bus", 99, r"load 0: bus \(99\) is not in the bus table"),
        ("line", "to_bus", 99, "line 0: to_bus"),
        ("load", "p_mw", np.nan, r"load 0: p_mw \(nan\) is not a finite"),
        ("load", "p_mw", "2,5", "is not a number"),
        ("load", "in_service", None, "neither True nor False"),
        ("bus", "vn_kv", 0, "not positive"),
        ("line", "length_km", 0, "not positive"),
        ("trafo", "vkr_percent", 50, "above vk_percent"),
        ("trafo", "sn_mva", -1, "no rating"),
        ("switch", "element", 99, "switch 0: element"),
        ("switch", "et", "x", "not known"),
    ],
)
def test_faulty_elements_are_named(net, table, column, value, message):
    net[table][column] = value
    with pytest.raises(InputError, match=message):
        check_network(net)


def test_repeated_buses_and_missing_columns_are_refused(net):
    del net.load["scaling"]
    with pytest.raises(InputError, match="no column 'scaling'"):
        check_network(net)
    net.bus = net.bus.rename(index={1: 0})
    with pytest.raises(InputError, match="has 0 twice"):
        check_network(net)


def test_an_element_out_of_service_may_lack_numbers(net):
    net.load["in_service"], net.load["p_mw"] = False, np.nan
    assert check_network(net) is None
