import numpy as np
import openpyxl
import pandas as pd
import pytest

from rpd.report import workbook
from tests.report.toy import NAMES, toy

pytestmark = pytest.mark.usefixtures("toy_page")


def test_the_workbook_has_the_verdict_and_every_digit(tmp_path):
    result = toy()
    book = openpyxl.load_workbook(result.save(tmp_path, xlsx=True) / "tables.xlsx")
    assert book.sheetnames == ["Verdict", "Buses", "Violations"]
    assert ("Verdict", result.summary()) in book["Verdict"].values
    read = pd.read_excel(tmp_path / "tables.xlsx", "Buses")
    assert list(read)[:4] == ["Bus", "Name", "Voltage, pu", "P, MW"]
    np.testing.assert_allclose(read["Voltage, pu"], result.buses.vm_pu, rtol=1e-15)
    assert read["Slack"].tolist() == result.buses.slack.tolist()
    assert book["Buses"].auto_filter.ref == "A1:G6"


def test_names_stay_text(tmp_path):
    names = ["=1+1", "#N/A", "a\x00\x1b\ud800\uffffb", "007", NAMES[0]]
    toy(buses=toy().buses.assign(name=names, p_mw=np.inf)).save(tmp_path, xlsx=True)
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    shown = [cell.value for cell in book["Buses"]["B"][1:]]
    assert shown == [*names[:2], "a\\x00\\x1b\\ud800\ufffdb", *names[3:]]
    assert book["Buses"]["D2"].value == "inf"
    assert not {"f", "e"} & {cell.data_type for sheet in book for row in sheet for cell in row}


def test_a_table_too_long_for_a_sheet_goes_on_in_another(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 3)
    sheets = pd.read_excel(toy().save(tmp_path, xlsx=True) / "tables.xlsx", None)
    assert [*sheets["Buses"]["Bus"], *sheets["Buses 2"]["Bus"]] == [1, 2, 3, 5, 80]


def test_the_flag(tmp_path, cli):
    refused = cli("cases", "--xlsx")
    assert refused.status == 2 and "--out" in refused.err and not refused.out
    path = tmp_path / "tables.xlsx"
    path.write_text("mine")
    assert cli("cases", "--xlsx", "--out", tmp_path).status == 2 and path.read_text() == "mine"
    assert cli("cases", "--xlsx", "--out", tmp_path, "--force").status == 0
    assert "ieee14" in pd.read_excel(path, "Cases").iloc[:, 0].tolist()
    assert cli("report", tmp_path, "--xlsx").status == 2  # it may have been worked on
    assert cli("report", tmp_path, "--xlsx", "--out", tmp_path / "copy").status == 0
    assert (tmp_path / "copy" / "tables.xlsx").exists()
    assert cli("cases", "--out", tmp_path, "--force").status == 0
    assert not path.exists()  # it would not be this result's
