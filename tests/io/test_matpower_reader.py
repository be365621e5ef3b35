import re

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.matpower.to_mpc import to_mpc
from scipy.io import savemat

import rpd
from rpd.errors import InputError
from rpd.io.matpower.reader import parse_m, read_m, read_mat
from tests import reference
from tests.io.second_opinion import QUIRKS, tables

CLEAN = tables(QUIRKS)
NEXT_LINE = QUIRKS.count("\n") + 1


def assert_clean(case):
    assert case.base_mva == 50
    for name in ("bus", "gen", "branch"):
        np.testing.assert_array_equal(case.tables[name][:, : CLEAN[name].shape[1]], CLEAN[name])


SPELLINGS = {
    "commas": re.sub(r"(?<=[\df]) (?=[-\dI])", ", ", QUIRKS),
    "no semicolons": QUIRKS.replace(";", ""),
    "one line": QUIRKS.replace(";\n", ";").replace("[\n", "["),
    "comments": QUIRKS.replace(";\n", "; % it's [1 2 3]; ...\n  % 9 9 9;\n"),
    "block comment": QUIRKS + "%{\nmpc.baseMVA = 1;\n%{\n%}\nmpc.bus = [];\n%}\n",
    "continuation": QUIRKS.replace(" 1.1 ", " ... and then\n 1.1 ").replace("= [", "= ...\n["),
    "extra columns": re.sub(r"(?m)^( .*);", r"\1 0 NaN 3;", QUIRKS),
    "arithmetic": QUIRKS.replace("= 50", "= 10^2/2").replace(" 220 ", " 440 / sqrt( 4 ) "),
    "signs": QUIRKS.replace("12 1 -5 8", "12 +1 1 - 6 0.8d1"),
    "other struct name": QUIRKS.replace("mpc", "s"),
    "script": QUIRKS.replace("function mpc = quirks", "clear; clc; mpc = struct();"),
    "version 1": QUIRKS.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
    "through a variable": QUIRKS.replace("mpc.gen =", "g =") + "mpc.gen = g;",
    "other fields": QUIRKS + "mpc.gencost(:, 5) = 0; mpc.if.map = [1 -2]'; mpc.a = {'%]', 1};",
    "branch not taken": QUIRKS + "x = 0;\nif x\n for k = 1:2\n mpc.bus(k, 3) = 0;\n end\nend",
    "else": QUIRKS + "if 0, mpc.baseMVA = 1; elseif 1, mpc.baseMVA = 50; else mpc.baseMVA = 2; end",
    "after return": QUIRKS + "return;\nmpc.baseMVA = 1;",
    "second function": QUIRKS + "end\nfunction mpc = other\nmpc.baseMVA = 1;",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_data(spelling):
    assert_clean(parse_m(SPELLINGS[spelling], "case.m"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_windows_files_and_bus_names(tmp_path, encoding):
    text = QUIRKS + "mpc.bus_name = {'Köln'; 'it''s'; '50%'; \"a;b\"; ']'};"
    (tmp_path / "case.m").write_text(text, encoding=encoding, newline="\r\n")
    case = read_m(tmp_path / "case.m")
    assert_clean(case)
    assert case.bus_names == ["Köln", "it's", "50%", "a;b", "]"]


def test_customary_conversions_are_applied():
    statements = """
    [~, ~, ~, ~, BUS_I, BUS_TYPE, P, Q] = idx_bus;
    define_constants;
    volts = mpc.bus(2, BASE_KV) * 1e3;
    mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
    mpc.bus(:, 3:4) = 0.001 * mpc.bus(:, [P, Q]);
    pf = 0.8;
    mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
    mpc.bus(:, PD) = mpc.bus(:, PD) .* pf;
    """
    case = parse_m(QUIRKS + statements, "case.m")
    np.testing.assert_allclose(case["BR_X"], CLEAN["branch"][:, 3] / 8)
    np.testing.assert_allclose(case["PD"], CLEAN["bus"][:, 2] * 0.8e-3)
    np.testing.assert_allclose(case["QD"], CLEAN["bus"][:, 2] * 0.6e-3)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(2, PD) = 5;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 1.2;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3 + 1;",
        "mpc.bus(:, PD) = mpc.bus(:, QD) / 1e3;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) / unknown;",
        "mpc.branch(:, BR_X) = mpc.branch(:, BR_X) / 3;",
        "mpc.branch(3, :) = [];",
        "mpc.branch = mpc.branch(1:3, :);",
        "mpc.baseMVA *= 2;",
        "mpc.baseMVA++;",
        "mpc = scale_load(2, mpc);",
        "mpc = toggle_dcline(mpc, 'on');",
        "mpc.('bus') = [];",
        "[mpc.bus, x] = deal(1, 2);",
        "x = evalc('mpc.baseMVA = 1');",
        "g = mpc.gen; g(1, 2) = 0; mpc.gen = g;",
        "for k = 1:3, mpc.bus(k, PD) = 0; end",
        "if nargin > 0, mpc.baseMVA = 1; end",
        "if 1, mpc.bus(1, PD) = 0; end",
        "if 0, else mpc.bus(1, PD) = 0; end",
        "system('echo');",
        "more_changes",
    ],
)
def test_any_other_change_is_refused_with_its_line(statement):
    with pytest.raises(InputError, match=rf"case.m, line {NEXT_LINE}: .*never runs"):
        parse_m(QUIRKS + statement, "case.m")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QUIRKS.replace("-5 8", "-5"), "line 8: this row has 12 values where the others have 13"),
        (QUIRKS.replace("-5 8", "-5,5 8"), "line 8: this row has 14"),
        (SPELLINGS["continuation"].replace("-5 8", "-5 x"), "line 11: 'x' is not a number"),
        (QUIRKS.replace("-5 8", "-5 2^3^2"), "is not a number"),
        (QUIRKS.replace("-5 8", "-5 1_0"), "is not a number"),
        (QUIRKS[:-20], r"line 18: this '\[' has no partner"),
        (QUIRKS.replace("mpc.gen", "mpc.gens"), "does not define 'gen'"),
        (QUIRKS + "mpc.gen = [];", "gen table is empty"),
        (QUIRKS + "mpc.gen = [7 0 0];", "3 columns, and needs at least 10"),
        (QUIRKS + "mpc.bus3p = [1 1 12];", "three-phase"),
        (QUIRKS + "x = 1;" * 30_000, "20,000 statements"),
        ("", "does not define 'baseMVA'"),
    ],
    ids=range(12),
)
def test_damaged_files_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_m(text, "case.m")


def test_dc_lines_are_left_out_with_a_note():
    assert "dcline" in parse_m(QUIRKS + "mpc.dcline = [7 40 1 10 9];", "case.m").notes[0]
    assert not parse_m(QUIRKS + "mpc.dcline = [];", "case.m").notes


@pytest.mark.parametrize("content", [{"mpc": CLEAN}, {"mine": CLEAN, "x": 1}, CLEAN])
@pytest.mark.parametrize("compress", [False, True])
def test_mat_files(tmp_path, content, compress):
    savemat(tmp_path / "case.mat", content, do_compression=compress)
    assert_clean(read_mat(tmp_path / "case.mat"))


def test_a_mat_file_with_one_generator_and_names(tmp_path):
    names = np.array([["a"], ["b"], ["c"], ["d"], ["é"]], dtype=object)
    savemat(tmp_path / "case.mat", {"mpc": CLEAN | {"gen": CLEAN["gen"][1:2], "bus_name": names}})
    case = read_mat(tmp_path / "case.mat")
    assert list(case["GEN_BUS"]) == [7]
    assert case.bus_names == ["a", "b", "c", "d", "é"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"a": CLEAN, "b": CLEAN}, r"several cases \(a, b\)"),
        ({"mpc": CLEAN | {"bus": "text"}}, "'bus' is not a matrix"),
        ({"mpc": CLEAN | {"dcline": np.ones(17), "userfcn": {"x": 1}}}, "DC lines"),
        ({"x": 1}, "does not define"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"# Created by Octave" * 20, "not a readable .mat"),
    ],
    ids=range(6),
)
def test_unusable_mat_files(tmp_path, content, message):
    path = tmp_path / "case.mat"
    path.write_bytes(content) if isinstance(content, bytes) else savemat(path, content)
    with pytest.raises(InputError, match=message):
        read_mat(path)


@pytest.mark.parametrize("spare", [False, True])
def test_pandapowers_branch_conductance_takes_effect(tmp_path, spare):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 110, 20])
    pp.create_ext_grid(net, 0)
    for siemens, on in ((9, not spare), (2, True)):
        pp.create_line_from_parameters(
            net, 0, 1, 20, 0.1, 0.4, 9, 0.6, g_us_per_km=siemens, in_service=on
        )
    pp.create_transformer_from_parameters(net, 1, 2, 40, 110, 21, 0.3, 12, 90, 0.4)
    pp.create_load(net, 2, 15, 4)
    reference.runpp(net)
    loss, voltages = net.res_ext_grid.p_mw[0] - 15, net.res_bus.vm_pu.tolist()
    to_mpc(net, str(tmp_path / "net.mat"))
    result = rpd.power_flow(tmp_path / "net.mat")
    assert result.loss_mw == pytest.approx(loss, abs=1e-7)
    assert result.buses.vm_pu.tolist() == pytest.approx(voltages, abs=1e-8)
    assert not any("left out" in note for note in result.notes)


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("mpc.branch_g = [1 2];", "branch_g is left out"),
        ("mpc.branch_x_asym = [0.1; 0];", "branch_x_asym"),
        ("mpc.if.map = [1 -2];", ": if"),
        ("mpc.busdc = [1 1 0];", "busdc"),
    ],
)
def test_other_fields_are_named_in_a_note(statement, named):
    assert parse_m(f"{QUIRKS}\nmpc.svc = [];\nmpc.areas = [1 1];", "a.m").notes == []
    (note,) = parse_m(f"{QUIRKS}\n{statement}", "a.m").notes
    assert named in note
