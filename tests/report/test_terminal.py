import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

from rpd.core.formatting import columns_of
from rpd.report.page import Page, Table
from rpd.report.terminal import terminal_text
from tests.report.toy import NAMES, toy


@pytest.mark.parametrize(
    ("name", "values", "cells"),
    [
        ("vm_pu", [1.0, 0.987654], ["1.0000", "0.9877"]),
        ("p_mw", [12.3456, -1e-9], ["12.346", "0.000"]),
        ("loss_mw", [0.0027713, 0.0], ["0.002771", "0.000000"]),
        ("loading_percent", [99.999, np.inf], ["100.00", "inf"]),
        ("bus", [1234567, np.nan], ["1234567", "-"]),
        ("probability", [2.5e-5, 0.0], ["2.5e-05", "0"]),
        ("value", [0.975, 19.0], ["0.9750", "19.0000"]),
        ("feasible", [True, None], ["yes", "-"]),
        ("buses", [[1, 2], []], ["1, 2", ""]),
    ],
)
def test_digits_follow_the_unit(name, values, cells):
    assert columns_of(Table("", pd.DataFrame({name: values})), 9)[0].cells == cells


def test_numbers_align_right_even_as_text():
    frame = pd.DataFrame({"a": [1.5, None], "b": ["-2.4", "1.1e-03"], "c": ["line 1", "2"]})
    assert [column.numeric for column in columns_of(Table("", frame), 9)] == [True, True, False]


def test_a_page_may_choose_the_digits():
    table = Table("", pd.DataFrame({"vm_pu": [1.0]}), decimals={"vm_pu": 1})
    assert columns_of(table, 9)[0].cells == ["1.0"]


def test_the_answer_comes_first_and_names_stay_text(toy_page):
    text = terminal_text(toy())
    assert text.startswith("The loss is 4.500 MW.")
    assert text.index("Note: Limits were assumed.") < text.index("Buses")
    assert all(name in text for name in NAMES[:4])
    assert "\x1b" not in text and r"a\x1b[2Jb" in text


@pytest.mark.parametrize("width", [None, 80, 50])
def test_a_wide_table_loses_no_cell(toy_page, width):
    numbers = np.arange(60).reshape(4, 15) + 1000.125
    frame = pd.DataFrame(numbers).add_prefix("long_name_").add_suffix("_mw")
    frame["why"] = "変電所 " + " ".join(f"word{i}" for i in range(30))
    tables = [Table("Wide", frame, terminal_rows=3), Table("Hidden", frame, terminal_rows=0)]
    toy_page.page = lambda result: Page("", tables=tables)
    text = terminal_text(toy(), width)
    wanted = {
        *(f"{k}," for k in range(15)),
        *frame["why"][0].split(),
        *map(str, numbers[:3].ravel()),
    }
    assert wanted <= set(text.split())
    assert "1 more row" in text and "Hidden" not in text
    assert width is None or max(map(cell_len, text.splitlines())) <= width
