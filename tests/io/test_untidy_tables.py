"""Tables as people and their programs leave them: read rightly with a note, or refused."""

import json
import zipfile

import pandas as pd
import pytest
from openpyxl import Workbook

import rpd
from rpd.cli.main import main
from rpd.core.study import study
from rpd.errors import InputError
from rpd.grid.case import Case
from rpd.io.tables.outages import read_outages
from rpd.io.tables.profiles import read_profiles
from rpd.io.tables.units import read_units
from tests.io.substation import substation

HEADER = "unit,p_min_mw,p_max_mw,c0,c1,c2\n"
# One unit of two segments: 150 MW cost 30 + 9 * 150.
SEGMENTS = HEADER + "{},10,100,20,8,0\n{},100,200,30,9,0\n"


@pytest.fixture
def write(tmp_path):
    def run(content, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return run


@pytest.fixture(scope="module")
def net():
    return substation()


def noted(read, *arguments):
    """What a reader returns, and its notes as one text."""
    found = []

    @study
    def reading():
        found.append(read(*arguments))
        return Case(name="", net=None)

    notes = " ".join(reading().notes)
    return found[0], notes


def workbook(path, rows, *, merge=None, stored=None, recalculated=False):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.calculation.fullCalcOnLoad = not recalculated
    book.save(path)
    if stored is not None:
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                for empty in (b"<v />", b"<v/>", b"<v></v>"):
                    part = part.replace(empty, b"<v>%g</v>" % stored)
                archive.writestr(name, part)
    return path


def test_a_formula_counts_only_if_it_was_calculated(tmp_path, net):
    path, rows = tmp_path / "day.xlsx", [["hour", "load"], [0, 0.5], [1, "=B2*3"]]
    with pytest.raises(InputError, match="cell B3 was never calculated"):
        read_profiles(workbook(path, rows, stored=0), net)
    day, notes = noted(read_profiles, workbook(path, rows, stored=0, recalculated=True), net)
    assert (day.factors.values[1, 0], notes) == (0, "")
    day, notes = noted(read_profiles, workbook(path, rows, stored=1.5), net)
    assert day.factors.values[1, 0] == 1.5
    assert "may be out of date: B3" in notes


def test_a_formula_in_a_title_does_no_harm(tmp_path, net):
    path = workbook(tmp_path / "day.xlsx", [["=TODAY()"], ["hour", "load"], [0, 0.5]], stored=0)
    assert read_profiles(path, net).factors.values.tolist() == [[0.5]]


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#NAME?", "#WERT!", "#####", "Err:502"])
def test_an_error_is_neither_a_name_nor_a_comment(write, error):
    for row in (f"{error},line 1", error):
        with pytest.raises(InputError, match=r"row 3, name: .* a spreadsheet's error"):
            read_outages(write(f"name,outage\n#1,line 0\n{row}\n"))


def test_a_merged_name_holds_for_all_its_rows(tmp_path):
    rows = [["name", "outage"], ["mast", "line 0"], [None, "line 1"], [None, "line 2"]]
    requests = read_outages(workbook(tmp_path / "list.xlsx", rows, merge="A2:A3"))
    assert [len(request.parts) for request in requests] == [2, 1]


@pytest.mark.parametrize("other", ["Süd  1", "Süd\u00a01", "S\u200büd 1\u200e", "Su\u0308d 1"])
def test_names_that_look_the_same_are_one(write, other):
    assert rpd.economic_dispatch(write(SEGMENTS.format("Süd 1", other)), 150).cost == 1380
    (request,) = read_outages(write(f"name,outage\nSüd 1,line 0\n{other},line 1\n"))
    assert (request.name, len(request.parts)) == ("Süd 1", 2)


@pytest.mark.parametrize("other", ["MAST A-1", "MastA-1", "Mast A\u20131", "Mast A-1."])
def test_names_that_nearly_agree_are_refused(write, other):
    with pytest.raises(InputError, match=r"row 3: is .* the unit 'Mast A-1' above"):
        rpd.economic_dispatch(write(SEGMENTS.format("Mast A-1", other)), 150)
    for label in ("name", "outage"):
        with pytest.raises(InputError, match=r"row 3: is .* the outage 'Mast A-1' above"):
            read_outages(write(f"{label},from_bus,to_bus\nMast A-1,1,2\n{other},2,3\n"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Écluse-Été".encode(), b"\xc9" + "cluse-Été".encode()),
        ("Süd".encode(), b"S\xfcd"),
        (b"North", b"Nor\x9dth"),
    ],
)
def test_a_stray_byte_does_not_add_a_unit(write, first, second):
    content = SEGMENTS.replace("{}", "%s").encode() % (first, second)
    with pytest.raises(InputError, match=r"row 3: .* UTF-8"):
        rpd.economic_dispatch(write(content), 150)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1251", ["Север", "Юг"]), ("gbk", ["华北", "华南"]), ("shift_jis", ["黒部", "宿部"])],
)
def test_a_guessed_code_page_is_noted_and_can_be_stated(write, capsys, encoding, names):
    path = write(SEGMENTS.format(*names), encoding)
    guessed = rpd.economic_dispatch(path, 150)
    assert len(guessed.units) == 2
    assert "--encoding" in guessed.notes[0]
    with rpd.file_encoding(encoding):
        stated = rpd.economic_dispatch(path, 150)
    assert stated.units.unit.tolist() == names
    assert stated.notes == guessed.notes[1:]
    with pytest.raises(SystemExit, match="0"):
        main(["econ", str(path), "--demand", "150", "--encoding", encoding, "--json"])
    assert [row["unit"] for row in json.loads(capsys.readouterr().out)["units"]] == names


def test_a_wrong_encoding_is_refused(write):
    path = write(SEGMENTS.format("A", "Süd"), "cp1252")
    for encoding, message in (("ascii", "line 3: this is not ascii"), ("hex", "is not known")):
        with pytest.raises(InputError, match=message), rpd.file_encoding(encoding):
            rpd.economic_dispatch(path, 150)


def test_unused_text_is_noted_and_unknown_numbers_are_refused(write, net):
    fleet = HEADER.replace("\n", ",{}\n") + "A,10,100,20,8,0,{}\n"
    result = rpd.economic_dispatch(write(fleet.format("Site", "Quay")), 50)
    assert result.cost == 420
    assert "not used: 'Site'" in result.notes[0]
    for column, cell in (("c3", "0.1"), ("fule", "gas")):
        with pytest.raises(InputError, match=f"'{column}' is not known"):
            rpd.economic_dispatch(write(fleet.format(column, cell)), 50)
    assert "'Sky'" in noted(read_profiles, write("hour,load,Sky\n0,1,clear\n"), net)[1]
    assert "'km'" in noted(read_outages, write("outage,km\nline 0,12\n"))[1]
    settings = write("control,bus,value,Set by\nvm_pu,2,1.03,night shift\n")
    assert "'Set by'" in rpd.power_flow("ieee14", settings=settings).notes[0]


@pytest.mark.parametrize("row", ["line 4,5,", "lines,,3", "line 1 + line 2,,3", "line,-4,3"])
def test_no_cell_of_an_outage_is_dropped(write, row):
    with pytest.raises(InputError, match="row 2: "):
        read_outages(write(f"element,index,bus\n{row}\n"))


def day_of(net, times):
    return noted(read_profiles, pd.DataFrame({"time": times, "load": 1.0}), net)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_even_steps_settle_the_order_of_day_and_month(net, form):
    times = pd.date_range("2025-06-04 16:00", periods=4, freq="4h")
    day, notes = day_of(net, times.strftime(form))
    assert day.labels == times.strftime("%Y-%m-%d %H:%M").tolist()
    assert "is read as 2025-06-04" in notes


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(
    ("zone", "date", "hours"),
    [
        ("Europe/Berlin", "2023-03-26", 23),
        ("Europe/London", "2023-10-29", 25),
        ("America/Chicago", "2023-03-12", 23),
        ("America/Chicago", "2023-11-05", 25),
    ],
)
def test_a_clock_change_is_one_step_of_the_same_day(net, zone, date, hours, minutes):
    count = hours * 60 // minutes
    times = pd.date_range(date, periods=count + 1, freq=f"{minutes}min", tz=zone)
    day, notes = day_of(net, times.strftime("%m/%d/%Y %H:%M"))
    assert day.step_hours == pytest.approx(minutes / 60)
    assert day.days.tolist() == [0] * count + [1]
    assert "clock change" in notes


@pytest.mark.parametrize(
    "form", ["2023-07-12 0{}:00", "2023-03-26 1{}:00", "2023-03-26 0{}:00Z", "0{}:00"]
)
def test_a_missing_or_repeated_hour_is_no_clock_change(net, form):
    for hours, message in (((0, 1, 3, 4), "gap of 2 h"), ((0, 1, 1, 2), "comes twice")):
        with pytest.raises(InputError, match=message):
            day_of(net, [form.format(hour) for hour in hours])


def test_serial_dates_and_times(net):
    day, notes = day_of(net, ["45658", "45658.0417", "45658.0833"])
    assert (day.labels[2], day.step_hours) == ("2025-01-01 02:00", 1)
    assert "serial" in notes
    assert day_of(net, [0, 1 / 48, 2 / 48])[0].labels == ["00:00", "00:30", "01:00"]
    for times in ([1, 2, 3], [36000, 39600]):
        with pytest.raises(InputError, match="name the column 'hour'"):
            day_of(net, times)


def test_only_a_tiny_negative_factor_is_zero(write, net):
    day, notes = noted(read_profiles, write("hour,dg\n0,-3e-8\n1,0.4\n"), net)
    assert day.factors.values.tolist() == [[0], [0.4]]
    assert "-3e-08" in notes
    with pytest.raises(InputError, match=r"dg is -0\.01"):
        read_profiles(write("hour,dg\n0,-0.01\n"), net)


def test_stated_units_are_converted(write, net):
    for header in ("hour,load,dg\nmin,%,p.u.", "Hour (min),Load [%],dg"):
        day, notes = noted(read_profiles, write(f"{header}\n0,80,0.5\n30,15,0.25\n"), net)
        assert (day.step_hours, day.factors.values.tolist()) == (0.5, [[0.8, 0.5], [0.15, 0.25]])
        assert "load is converted from % to pu" in notes
    for header in ("bus,p_mw,q_mvar\n-,kW,[kVAr]", "Bus,P (kW),Q (kvar)"):
        assert read_units(write(f"{header}\n4,2500,-300\n")) == [
            rpd.DG(bus=4, p_mw=2.5, q_mvar=-0.3)
        ]
    fleet = HEADER + ",kW,MW,€/h,€/kWh,€/(MW^2 h)\nA,10000,100,20,0.008,0.5\n"
    assert rpd.economic_dispatch(write(fleet), 10).cost == pytest.approx(20 + 80 + 50)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("h,kV\n0,3", "load: values in 'kV' cannot be used"),
        ("h,furlongs\n0,3", "row 2, hour: 'h' is not a number"),
        ("h,%\n0,0.8", "may be per unit already"),
        ("0,%\n1,80", "'%' is not a number"),
    ],
)
def test_units_that_do_not_fit_are_refused(write, net, rows, message):
    with pytest.raises(InputError, match=message):
        read_profiles(write(f"hour,load\n{rows}\n"), net)


def test_a_row_of_dashes_is_skipped_and_a_row_of_sums_is_refused(write):
    units = "name,bus,p_mw\n,-,[-]\nTotal,4,\uff12.5\nRoof,5,1\n"
    assert [unit.p_mw for unit in read_units(write(units))] == [2.5, 1]
    with pytest.raises(InputError, match="row 5: this is a sum"):
        read_units(write(units + "Sum,9,3.5\n"))


def test_what_matches_nothing_is_noted(write):
    zones = write("unit,zone_low_mw,zone_high_mw\n")
    assert "no rows" in rpd.economic_dispatch("valve3", zones=zones).notes[0]
    result = rpd.screen_contingencies("feeder33", outages=["transformers", "line 31"], jobs=1)
    assert "none of the transformers" in result.notes[0]
