"""network.raw is the user's file with a result's changes, and has the result's flow."""

import codecs
import json
import re

import pandapower as pp
import pytest

import rpd
from rpd.io.networks import read_network
from rpd.io.psse.writer import psse_file
from tests.io.psse_grid import Item, grid, raw, rawx, saved, voltages

SMALLEST = "0 100 33\n\n\n1 'NAME' 100 3\n2 B 100\n0\n2 1 1 1 1 9\n0\n0\n1\n0\n1 2 1 0 0.1\nQ\n"
SETUP = """format_version = 1
network = "{}"
[[loads]]
scale = 1.1
[[generators]]
buses = [64]
p_mw = 22
[[branches]]
lines = [1]
in_service = false
[[taps]]
trafos = [0, 1]
trafos3w = [0]
position = 2
[[shunts]]
buses = [75]
position = 4
[[banks]]
buses = [41, 75]
step_mvar = 0.5
steps = 12
position = 11
[[dg]]
bus = 42
p_mw = 4
q_mvar = 1
[[dg]]
bus = 53
p_mw = 3
vm_pu = 1.0
"""


def again(folder, result, **options):
    written = psse_file(result.net)
    path = folder / written.name
    path.write_bytes(written.data)
    read = rpd.power_flow(path, **options)
    assert voltages(read) == pytest.approx(voltages(result), abs=1e-8)
    assert read.loss_mw == pytest.approx(result.loss_mw, abs=1e-6)
    stored = read_network(path).bus
    assert stored.start_vm_pu.tolist() == pytest.approx(result.buses.vm_pu.tolist(), abs=1e-8)
    return written


@pytest.mark.parametrize("form", [(30, 2), (35, 3), (None, 1)])
def test_a_set_up_is_written_into_the_file_that_it_names(tmp_path, form):
    g = grid(form[1], zip_loads=form[0] == 35)
    path = saved(tmp_path, raw(g, *form) if form[0] else rawx(g, form[1]))
    result = rpd.power_flow(saved(tmp_path, SETUP.format(path.name), "setup.toml"))
    assert again(tmp_path, result).remarks == []


def test_a_dispatch_rewrites_only_settings_and_the_solved_state(tmp_path):
    g = grid()
    g.switched.append(Item(bus=53, mode=2, band=(1.0, 1.0), mvar=0.0, blocks=[(1, -20), (1, 20)]))
    text = raw(g, 33, 2).replace("\n", " / é\r\n").replace("BUS 41", "MÜHLE")
    (path := tmp_path / "grid.raw").write_bytes(text.encode("cp1252"))
    result = rpd.reactive_dispatch(path, method="nlp")
    assert result.feasible
    with pytest.warns(UserWarning, match="network.m is not written"):
        folder = result.save(tmp_path / "out")
    new = (folder / "network.raw").read_bytes()
    assert new == again(tmp_path, result).data
    assert "_rpd_psse" not in (folder / "network.json").read_text()
    assert rpd.verify(path, folder / "controls.csv").loss_mw == pytest.approx(result.loss_mw)

    # By the number of fields on a line: those that hold a setting or the solved state.
    free = {11: {7, 8}, 18: {2, 3, 6}, 9: {8}, 14: {0, 4, 5, 9}}
    for before, after in zip(text.split("\n"), new.decode("cp1252").split("\n"), strict=True):
        if before != after:
            old, own = (re.split(", | / ", line) for line in (before, after))
            changed = {k for k, pair in enumerate(zip(old, own, strict=True)) if len(set(pair)) > 1}
            assert changed <= free[len(old) - 1]
            assert after.endswith(" / é\r")


@pytest.mark.parametrize(
    ("mark", "encoding", "end"),
    [(codecs.BOM_UTF8, "utf-8", "\r"), (codecs.BOM_UTF16_BE, "utf-16-be", "\r\n")],
)
def test_encoding_and_line_ends_stay(tmp_path, mark, encoding, end):
    text = SMALLEST.replace("NAME", "ÅLAND…")
    plain = psse_file(rpd.power_flow(saved(tmp_path, text)).net).data.decode()
    (tmp_path / "grid.raw").write_bytes(mark + (text.replace("\n", end) + "\x1a").encode(encoding))
    written = psse_file(rpd.power_flow(tmp_path / "grid.raw").net)
    assert written.data == mark + (plain.replace("\n", end) + "\x1a").encode(encoding)


def test_a_machine_at_its_limit_keeps_its_scheduled_voltage(tmp_path):
    g = grid()
    for machine in g.machines[1:]:
        machine.ireg, machine.vs, machine.q = 0, 1.15, (-1, 1)
    options = {"q_limits": True, "slack": "distributed"}
    result = rpd.power_flow(saved(tmp_path, raw(g)), **options)
    assert result.generators.q_mvar[1] == pytest.approx(1)
    assert again(tmp_path, result, q_limits=True).data.count(b", 1.15, ") == 2


def test_omitted_fields_and_sections_are_added(tmp_path):
    dc = "'DC',1,10,20,500\n1,2,30,5,0,9,200\n2,2,30,5,0,9,200"
    text = f"0,100,33\n\n\n1,,100,3\n2 'B' 100 / short\n0\n0\n0\n1\n0\n1,2,,,0.1\n0\n0\n0\n{dc}\nQ"
    case = rpd.load_case(saved(tmp_path, text))
    pp.create_shunt(case.net, 2, -5, step=2, max_step=3)
    lines = again(tmp_path, rpd.power_flow(case)).data.decode().split("\n")
    assert re.fullmatch(r"2 'B' 100,,,,,[\d.]+,[\d.]+ / short", lines[4])
    assert lines[-3:] == [
        "2,0,0,1,1.0,1.0,0,100.0,' ',10.0,3,5.0",
        "0 / END OF SWITCHED SHUNT DATA",
        "Q",
    ]


def test_rawx_keeps_its_layout_and_gains_what_it_lacks(tmp_path):
    text = """{"network": {"caseid": {"fields": ["sbase"], "data": [100.00]},
      "bus": {"fields": ["ibus", "baskv", "ide"], "data": [[1, 1.0E2, 3], [2, 100]]},
      "generator": {"fields": ["ibus", "pg"], "data": [1, null]},
      "acline": {"fields": ["ibus", "jbus", "xpu"], "data": [[1, 2, 0.10]]}}}"""
    units = [rpd.DG(bus=2, p_mw=5, q_mvar=1), rpd.DG(bus=2, p_mw=5, vm_pu=1.01)]
    written = again(tmp_path, rpd.power_flow(rpd.load_case(saved(tmp_path, text), dg=units)))
    assert b'"data": [[1, 2, 0.10]]}' in written.data
    assert b"[1, 1.0E2, 3, 1.0" in written.data
    assert len(json.loads(written.data)["network"]["generator"]["data"]) == 2


def test_what_cannot_be_written_is_named(tmp_path):
    case = rpd.load_case(saved(tmp_path, raw(grid())))
    case.net.line.loc[2, "x_ohm_per_km"] *= 2
    case.net.load = case.net.load.iloc[:-1]
    case.net.trafo.loc[2, "tap_pos"] = 1
    pp.create_storage(case.net, 41, 1, 1)
    with pytest.warns(UserWarning) as caught:
        rpd.power_flow(case).save(tmp_path / "out")
    said = " ".join(str(warning.message) for warning in caught)
    for words in ("x_ohm_per_km of line at 41-42", "removal of load", "added storage at 41"):
        assert words in said
    assert "magnetising current of transformer 64-30" in said


def test_the_users_file_is_not_overwritten(tmp_path):
    saved(tmp_path, SMALLEST, "network.raw")
    result = rpd.power_flow(
        saved(tmp_path, 'format_version = 1\nnetwork = "network.raw"', "setup.toml")
    )
    with pytest.raises(rpd.InputError, match="is an input"):
        result.save(tmp_path, force=True)


def test_added_compensators_and_new_shares_are_written(tmp_path):
    g = grid()
    g.switched.append(Item(bus=42, mode=2, band=(1.0, 1.0), mvar=0.0, blocks=[(1, 50)]))
    saved(tmp_path, raw(g))
    setup = 'format_version = 1\nnetwork = "grid.raw"\n'
    setup += "[[generators]]\nbuses = [64]\nregulation_share = 10\n"
    setup += "[[generators]]\nbuses = [42]\nvm_pu = 1.005\n"
    for kind, bus, more in (("svc", 20, "regulated_bus = 30"), ("statcom", 53, "")):
        setup += f'[[compensators]]\nkind = "{kind}"\nbus = {bus}\nvm_pu = 1.01\n{more}\n'
        setup += "min_q_mvar = -50\nmax_q_mvar = 50\n"
    case = rpd.load_case(saved(tmp_path, setup, "setup.toml"))
    case.net.gen.loc[case.net.gen.bus == 20, "regulation_share"] = 30
    assert again(tmp_path, rpd.power_flow(case)).remarks == []
