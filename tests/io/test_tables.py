import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook

from rpd.errors import InputError
from rpd.io.tables import sheets
from rpd.io.tables.table import read_table
from rpd.io.tables.times import read_times

CLEAN = "unit,p_mw,bus\nSüd,1250.5,7\n=1+1,-0.25,12\n"


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        path = tmp_path / "units.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options or {"required": ["unit", "p_mw"], "optional": ["bus"]})

    return run


def assert_clean(table):
    assert table.columns == ("unit", "p_mw", "bus")
    assert table.texts("unit") == ["Süd", "=1+1"]
    assert table.numbers("p_mw").tolist() == [1250.5, -0.25]
    assert table.integers("bus").tolist() == [7, 12]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("1250.5", '"1,250.5" ').replace("-", "\u2212"),
        CLEAN.replace("1250.5", "1\u00a0250.5"),
        CLEAN.replace("=", "'=").replace(",7", ",7.0"),
        CLEAN.replace("unit,p_mw,bus", " Unit ,P (MW),BUS"),
        CLEAN.replace("\n", ",,\r\n,,,,\r\n\r\n"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Units of the north; 2024\nExported by,me\n\n" + CLEAN + "# the end\n",
        ",unit,p_mw,bus\n0,Süd,1250.5,7\n1,=1+1,-0.25,12",
    ],
)
def test_untidy_files_read_like_the_clean_one(read, content):
    assert_clean(read(content))


def workbook(path, *contents):
    book = Workbook()
    for rows in contents:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [["Title"], [], [None, "Unit", "P MW", "Bus"], [None, "Süd", 1250.5, 7]]
    rows.append([None, "'=1+1", "-0,25", "12"])
    columns = {"required": ["unit", "p_mw", "bus"]}
    table = read_table(workbook(tmp_path / "a.xlsx", [["Read me"]], rows), **columns)
    assert_clean(table)
    assert table.where(1).endswith("a.xlsx, row 5")
    with pytest.raises(InputError, match="could each be the table"):
        read_table(workbook(tmp_path / "b.xlsx", rows, rows), **columns)
    with pytest.raises(InputError, match="row 6, p_mw: the formula in cell C6 was never calc"):
        path = workbook(tmp_path / "c.xlsx", [*rows, [None, "x", "=C4", 1]])
        read_table(path, **columns).numbers("p_mw")


def test_data_frames():
    frame = pd.DataFrame({"Unit": ["Süd", None, "=1+1"], "p_mw": [1250.5, np.nan, -0.25]})
    frame["bus"] = pd.array([7, None, 12], dtype="Int64")
    assert_clean(read_table(frame, required=["unit", "p_mw", "bus"]))
    assert_clean(read_table(frame.dropna().set_index("Unit"), required=["unit", "p_mw", "bus"]))
    with pytest.raises(InputError, match="row 0, on: 'True' is not a number"):
        read_table(pd.DataFrame({"on": [True]}), required=["on"]).numbers("on")


def test_defaults_and_other_columns(read):
    table = read("a,b,My Note\n1,,x\n2,3\n", required=["a"], optional=["b", "c"], others="keep")
    assert table.numbers("b", np.inf).tolist() == [np.inf, 3]
    assert table.integers("c", 4).tolist() == [4, 4]
    assert table.texts("my_note", "") == ["x", ""]
    assert table.headers["my_note"] == "My Note"
    assert read("a,b\n1,2", required=["a"], others="ignore").columns == ("a",)
    with pytest.raises(InputError, match="Did you mean 'q_mvar'"):
        read("a,q_mvr\n1,2", required=["a"], optional=["q_mvar"], others="ignore")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit,p_mv\na,1", "'p_mv' is not known. Did you mean 'p_mw'"),
        ("unit\na", "no column 'p_mw'"),
        ("unit,p_mw,P MW\na,1,2", "appears twice"),
        ("unit,,p_mw\na,1,2", "column 2 has values but no name"),
        ("unit,p_mw\n\na,1,5", "row 3: there are 3 cells.*decimal commas"),
        ("unit,p_mw\na,1\nb,", "row 3: p_mw has no value"),
        ("unit,p_mw\na,5 kW", "row 2, p_mw: '5 kW' is not a number"),
        ("unit,p_mw\na,1_0", "not a number"),
        ("unit,p_mw\na,1 5", "not a number"),
        ("unit,p_mw\na,#DIV/0!", "a spreadsheet's error"),
        ("unit,p_mw\na,1e999", "infinite"),
        ('unit,p_mw\na,"1,250"', "may mean 1.250 or 1250"),
        ("unit;p_mw\na;1.250\nb;0,5", "may mean 1.250 or 1250"),
        ('unit,p_mw\n"a,1\nb,2', "row 2: a quotation mark"),
        ("\n\n", "is empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04", "not a readable .xlsx"),
    ],
)
def test_errors_name_the_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("p_mw")


def test_the_rest_of_the_table_settles_an_ambiguous_number(read):
    assert read("unit;p_mw\na;1,025").numbers("p_mw")[0] == 1.025
    assert read('unit,p_mw\na,"1,025"\nb,0.5').numbers("p_mw")[0] == 1025
    assert read("p_mw\n1,025\n0,5", required=["p_mw"]).numbers("p_mw").tolist() == [1.025, 0.5]


def test_fractions_are_not_whole_numbers(read):
    with pytest.raises(InputError, match=r"row 2: bus \(1.5\) is not a whole"):
        read("unit,p_mw,bus\na,1,1.5").integers("bus")


def test_too_many_cells(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 8)
    with pytest.raises(InputError, match="limit of 8 cells"):
        read(CLEAN)


def times(*cells):
    return list(read_times(read_table(pd.DataFrame({"time": cells}), required=["time"]), "time")[0])


@pytest.mark.parametrize(
    "cell",
    [
        "2024-01-31 13:30",
        "2024-01-31T13:30:00.000Z",
        "2024/1/31 13:30:00+01:00",
        "31.01.2024 13:30",
        "31/01/24 13:30",
        "1/31/2024 1:30 PM",
        "31-Jan-2024 13:30",
        "Wednesday, January 31st, 2024 1:30 p.m.",
        "20240131T133000",
        pd.Timestamp("2024-01-31 13:30"),
    ],
)
def test_date_spellings(cell):
    assert times(cell) == [dt.datetime(2024, 1, 31, 13, 30)]


def test_clock_times_and_summer_time():
    hours = [dt.datetime(2000, 1, 1) + dt.timedelta(hours=h) for h in (0, 6, 12, 24, 24)]
    assert times("12 am", dt.time(6), "12:00 PM", "24:00", dt.timedelta(days=1)) == hours
    before, after = times("2024-03-31 01:00+01:00", "2024-03-31 03:00+02:00")
    assert after - before == dt.timedelta(hours=1)
    assert times("12/01/2024", "13/01/2024")[0] == dt.datetime(2024, 1, 12)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024"], "may mean 2024-02-01 or 2024-01-02"),
        (["13/01/2024", "01/14/2024"], "different orders"),
        (["2024-02-30"], "not a date"),
        (["0.25", "0.5"], "not a date.*name the column 'hour'"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "only some times have an offset"),
        (["2024-01-01 10:00", "11:00"], "only some times have a date"),
    ],
)
def test_unclear_times_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        times(*cells)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_numbers_survive_either_decimal_mark(tmp_path_factory, values, comma):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    text = "unit,p_mw\n" + "".join(f"a,{value!r}\n" for value in values)
    path.write_text(text.replace(",", ";").replace(".", ",") if comma else text)
    assert read_table(path, required=["unit", "p_mw"]).numbers("p_mw").tolist() == values
