"""Whatever is done to a file, a reader gives a result or an InputError, and nothing else."""

import io
import json
import random
import re
from contextlib import suppress
from functools import cache

import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from rpd.errors import InputError
from rpd.io.documents import read_result
from rpd.io.matpower.conversion import to_net
from rpd.io.matpower.reader import parse_m
from rpd.io.networks import read_network
from rpd.io.tables.table import read_table
from rpd.io.tables.times import read_times
from tests.io.second_opinion import QUIRKS, tables

CSV = 'Title\ntime;unit;p_mw\n31.01.2024 13:30+01:00;"a";1.250,5\n2024-02-01 1:00 pm Z;b;-3\n'
STATEMENTS = """mpc.bus_name = {'a'; 'b'; 'c'; 'd'; 'e'};
[A, B, C, D, E, F, PD, QD] = idx_bus; k = mpc.bus(1, 10)^2 / mpc.baseMVA;
if k, mpc.bus(:, [PD QD]) = mpc.bus(:, 3:4) / 1e3; else x = 1; end
mpc.branch(:, 3) = mpc.branch(:, 3) / k;
"""
PIECES = [
    *"[](){}'\";,%=:\n\t\0-.^/0",
    *("", "...", "NaN", "Inf", "1e999", "1e-320", "9" * 30, "null", "end", "é", "mpc", "[]", "²"),
]


@cache
def sample(name):
    buffer = io.BytesIO()
    if name == "case.mat":
        savemat(buffer, {"mpc": tables(QUIRKS)})
    elif name == "table.xlsx":
        pd.DataFrame({"time": ["1:00"], "unit": "a", "p_mw": 1.5}).to_excel(buffer, index=False)
    elif name == "net.json":
        net = json.loads(pp.to_json(to_net(parse_m(QUIRKS, "case.m"))))
        keep = ("bus", "line", "trafo", "load", "ext_grid", "version", "format_version", "sn_mva")
        buffer.write(json.dumps(net | {"_object": {k: net["_object"][k] for k in keep}}).encode())
    else:
        result = '{"kind": "flow", "format_version": 1, "buses": [{"bus": 1}]}'
        texts = {"case.m": QUIRKS + STATEMENTS, "table.csv": CSV, "result.json": result}
        buffer.write(texts[name].encode())
    return buffer.getvalue()


def read_all_of_a_table(path):
    table = read_table(path, required=["time", "unit", "p_mw"])
    return table.texts("unit"), table.numbers("p_mw"), read_times(table, "time")


READERS = {
    "case.m": read_network,
    "case.mat": read_network,
    "net.json": read_network,
    "result.json": read_result,
    "table.csv": read_all_of_a_table,
    "table.xlsx": read_all_of_a_table,
}


def damaged(data, rng):
    for _ in range(rng.randint(1, 2)):
        at = rng.randrange(len(data) + 1)
        word = rng.choice([*re.finditer(rb"[\w.]+|$", data)])
        piece = rng.choice(PIECES).encode()
        data = rng.choice(
            [
                data[:at],
                data[:at] + rng.randbytes(1) + data[at + 1 :],
                data[:at] + piece + data[at:],
                data[: word.start()] + piece + data[word.end() :],
            ]
        )
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", READERS)
@given(seed=st.integers(0, 2**32))
def test_damage_gives_our_own_error(tmp_path_factory, name, seed):
    path, rng = tmp_path_factory.getbasetemp() / name, random.Random(seed)
    for _ in range(1 if name == "net.json" else 4):  # pandapower loads slowly
        path.write_bytes(damaged(sample(name), rng))
        with suppress(InputError):
            assert READERS[name](path) is not None


@pytest.mark.parametrize("name", READERS)
def test_the_samples_are_readable_before_the_damage(tmp_path, name):
    (tmp_path / name).write_bytes(sample(name))
    assert READERS[name](tmp_path / name)
