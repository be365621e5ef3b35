"""A RAW file's substations give its topology, as the same grid with separate buses has it."""

import json

import pytest

import rpd
from rpd.io.networks import read_network
from tests.io.psse_grid import order, saved

NODES = "1,'BAR 1',2\n2,'BAR 2',2\n3,'BAY',2\n4,'SPARE',2"
TERMINALS = "2,1,'L','1'\n2,1,'B',1,'1'\n2,1,'F','1'\n2,3,'B',1,'2'\n2,2,'M','1'\n2,2,'2',3,'T'"


def case(tmp_path, revision=35, other=2, coupler=None, bay=1, rating="0", **more):
    """Line 2, a machine and a transformer are at bus `other`, or on the second bar of bus 2."""
    parts = {
        "bus": "1,'A',100,3\n2,'B',100,2\n3,'C',20" + ("\n4,'B2',100,2" if other == 4 else ""),
        "load": "2,,,,,70,20\n3,,,,,15,5",
        "fixshunt": "2,,,0,5",
        "generator": f"1\n{other},,10,0,99,-99,1.01,{other}",
        "acline": f"1,2,1,0.03,0.15\n{other},1,2,0.03,0.15,0.02",
        "transformer": f"{other},3,0,'T'\n0,0.1\n1\n1",
    }
    if coupler is not None:
        devices = f"1,2,'1','CPL',2,{coupler},1,0.0001,{rating}\n2,3,'1','CB',2,{bay}\n1,4,,,3,0"
        parts["sub"] = f"7,'S'\n{NODES}\n0\n{devices}\n0\n{TERMINALS}\n0"
    lines = [f"0,100,{revision}", "", "", "0"]
    for section in order(revision):
        lines += [*(parts | more).get(section, "").splitlines(), "0"]
    return saved(tmp_path, "\n".join([*lines, "Q\n"]))


def state(flow):
    net = flow.net
    return [flow.loss_mw, net.res_bus.vm_pu[3], *net.res_line.p_from_mw, *net.res_gen.q_mvar]


@pytest.mark.parametrize("revision", [34, 35, 36])
def test_an_open_coupler_parts_its_bus_and_a_closed_one_does_not(tmp_path, revision):
    for coupler, other in ((0, 4), (1, 2), (2, 2)):
        expected = rpd.power_flow(case(tmp_path, other=other))
        flow = rpd.power_flow(case(tmp_path, revision, coupler=coupler, rating=""))
        assert state(flow) == pytest.approx(state(expected))
        assert len(flow.buses) == len(expected.buses)


def test_an_open_breaker_leaves_its_line_open_at_that_end(tmp_path):
    flow = rpd.power_flow(case(tmp_path, coupler=1, bay=0))
    line = flow.net.res_line.loc[1]
    assert line.i_from_ka == pytest.approx(0, abs=1e-8) and line.q_to_mvar < -1.9
    assert flow.buses.name.tolist() == ["A", "B", "C", "B node 3"]


def test_lists_and_set_ups_know_the_parts_by_the_files_bus(tmp_path):
    path = case(tmp_path, coupler=0)
    (tmp_path / "a.con").write_text(
        "CONTINGENCY ONE\nOPEN LINE FROM BUS 1 TO BUS 2 CKT 2\nREMOVE UNIT 1 FROM BUS 2\nEND\n"
        "CONTINGENCY BUS\nOPEN BUS 2\nEND\nEND\n"
    )
    rows = rpd.screen_contingencies(path, outages=tmp_path / "a.con").outages.set_index("name")
    assert rows.cut_load_mw.to_dict() == pytest.approx({"ONE": 15, "BUS": 85})
    (tmp_path / "a.toml").write_text(
        "format_version = 1\nnetwork = 'grid.raw'\n[[generators]]\nbuses = [2]\nmax_q_mvar = 7"
    )
    assert rpd.load_case(tmp_path / "a.toml").net.gen.max_q_mvar.tolist() == [7]


@pytest.mark.parametrize(("revision", "rating"), [(35, "20"), (36, "'SMALL'")])
def test_a_rated_coupler_is_checked_and_written_back(tmp_path, revision, rating):
    path = case(tmp_path, revision, coupler=1, rating=rating, swdratset="'SMALL','',20")
    flow = rpd.power_flow(path)
    whole = rpd.power_flow(case(tmp_path)).net
    at_bar = whole.res_line.p_to_mw[0] + 70 + 1j * (whole.res_line.q_to_mvar[0] + 20 - 5 * 1.01**2)
    (broken,) = flow.violations.itertuples()
    assert (broken.element, broken.value) == ("switch", pytest.approx(5 * abs(at_bar) / 1.01, 1e-4))
    flow.save(tmp_path / "out")
    assert not json.loads((tmp_path / "out" / "result.json").read_text()).get("files_left_out")
    assert state(rpd.power_flow(tmp_path / "out" / "network.raw")) == pytest.approx(state(flow))


def test_a_swing_bus_stays_with_its_first_machine(tmp_path):
    nodes, terminals = (
        "1,,1\n2,,1",
        "1,2,'M','1'\n1,2,'B',2,'1'\n1,1,'M','2'\n1,1,'B',2,'2'\n1,1,'L'",
    )
    more = {"generator": "1,1\n1,2,30", "sub": f"1\n{nodes}\n0\n1,2,,,2,0\n0\n{terminals}\n0"}
    net = rpd.power_flow(case(tmp_path, load="1,,,,,5\n2,,,,,70", **more)).net
    assert (net.ext_grid.bus.tolist(), net.gen.bus.tolist(), net.load.bus[0]) == ([1], [4], 4)
    assert net.res_line.p_to_mw[1] == pytest.approx(25)


def test_a_swing_machine_behind_an_open_breaker_leaves_the_bus_to_its_twin(tmp_path):
    terminals = "1,1,'M','1'\n1,2,'M','2'\n1,2,'B',2,'1'\n1,2,'B',2,'2'"
    sub = f"1\n1,,1\n2,,1\n0\n1,2,,,2,0\n0\n{terminals}\n0"
    flow = rpd.power_flow(case(tmp_path, generator="1,1,40\n1,2,30", sub=sub))
    assert flow.net.ext_grid.circuit.tolist() == ["2"]
    assert flow.net.res_ext_grid.p_mw[0] == pytest.approx(85 + flow.loss_mw)


def test_rawx_has_the_same_substations(tmp_path):
    def table(fields, *rows):
        return {"fields": fields.split(), "data": list(rows)}

    network = {
        "caseid": table("sbase rev", [100, 35]),
        "bus": table("ibus baskv ide", [1, 100, 3], [2, 100, 1]),
        "load": table("ibus pl", [2, 70]),
        "generator": table("ibus", [1]),
        "acline": table("ibus jbus ckt xpu", [1, 2, "1", 0.1], [1, 2, "2", 0.1]),
        "subnode": table("isub inode ibus", [1, 1, 2], [1, 2, 2]),
        "subswd": table("isub inode jnode stat", [1, 1, 2, 0]),
        "subterm": table(
            "isub inode type eqid ibus jbus", [1, 1, "B", "1", 2, 1], [1, 2, "B", "2", 2, 1]
        ),
    }
    flow = rpd.power_flow(saved(tmp_path, json.dumps({"network": network})))
    assert flow.branches.p_from_mw.tolist() == pytest.approx([70, 0], abs=1e-6)
    assert "equipment at bus 2 has no terminal" in " ".join(flow.warnings)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("4,'SPARE',2", "4,'SPARE',9", r"I \(9\) is not in the bus data"),
        ("4,'SPARE',2", "3,'SPARE',2", "is there twice"),
        ("2,2,'M'", "2,8,'M'", r"NI \(8\) is no node"),
        ("2,2,'M'", "1,2,'M'", "a node of another bus"),
    ],
)
def test_a_faulty_substation_is_named_with_its_line(tmp_path, old, new, cause):
    text = case(tmp_path, coupler=0).read_text()
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(rpd.InputError, match=rf"line {line} .*{cause}"):
        read_network(saved(tmp_path, text.replace(old, new)))


def test_load_at_a_node_that_is_out_of_service_gets_a_warning(tmp_path):
    nodes = NODES.replace("'SPARE',2", "'FEEDER',2,0")
    terminals = TERMINALS.replace("2,1,'L'", "2,4,'L'")
    sub = f"7,'S'\n{nodes}\n0\n1,2\n2,3\n1,4\n0\n{terminals}\n0"
    assert "70 MW of load in service" in " ".join(rpd.power_flow(case(tmp_path, sub=sub)).warnings)
