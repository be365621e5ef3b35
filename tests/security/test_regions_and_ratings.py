"""Outages in a part of a network, and emergency ratings after them."""

import numpy as np
import pytest

import rpd
from rpd.errors import InputError
from rpd.grid.regions import Region
from rpd.io.matpower.writer import matpower_text
from rpd.security.outage_list import resolve_outages
from tests.flow import plain

# Two equal lines and two equal transformers, so that an outage doubles what the other carries.
CASE = """function mpc = pairs
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 230 5 1.1 0.8;
 2 1 0 0 0 0 2 1 0 230 5 1.1 0.8;
 3 1 100 0 0 0 3 1 0 115 6 1.1 0.8;
];
mpc.gen = [1 0 0 300 -300 1 100 1 300 0];
mpc.branch = [
 1 2 0.001 0.01 0 80 110 130 0 0 1;
 1 2 0.001 0.01 0 {line} 0 0 1;
 2 3 0.001 0.01 0 {trafo} 1 0 1;
 2 3 0.001 0.01 0 80 0 120 1 0 1;
];
"""


def written(folder, line="0 90 105", trafo="0 95 0"):
    (folder / "pairs.m").write_text(CASE.format(line=line, trafo=trafo))
    return folder / "pairs.m"


def overloaded(case, **options):
    result = rpd.screen_contingencies(case, **options)
    assert not any("disagrees" in note for note in result.notes)
    table = result.violations
    return {f"{kind} {index}" for kind, index in table[["element", "index"]].to_numpy()}, result


@pytest.mark.parametrize(
    ("rating", "expected", "said"),
    [
        (None, {"line 0", "trafo 1"}, "2 of 4 branches lack a rating"),
        (
            "B",
            {"line 1", "trafo 0", "trafo 1"},
            "3 of 4 rated branches. The normal rating stays for",
        ),
        ("rate_c", set(), "rating C holds for 3 of 3"),
    ],
)
def test_the_chosen_rating_holds_after_an_outage(tmp_path, rating, expected, said):
    broken, result = overloaded(written(tmp_path), rating=rating)
    assert broken == expected
    assert any(said in note for note in result.notes)
    if rating == "B":  # without RATE_A, loading is a share of RATE_B
        row = result.violations.set_index("outage").loc["line 0"]
        assert (row.value, row.bound) == (pytest.approx(100 / 0.9, rel=0.005), pytest.approx(100))


def test_a_set_up_chooses_the_rating_and_a_share_of_it(tmp_path):
    written(tmp_path)
    head = 'format_version = 1\nnetwork = "pairs.m"\n'
    head += 'limits.max_loading_percent = 100\npost_outage.rating = "C"\n'
    (tmp_path / "a.toml").write_text(head + "post_outage.max_loading_percent = 90")
    assert overloaded(tmp_path / "a.toml")[0] == {"line 1"}
    assert overloaded(tmp_path / "a.toml", rating="A")[0] == {"line 0", "trafo 1"}
    (tmp_path / "b.toml").write_text(head + "[[branches]]\nlines = [0]\nrating_mva = 55")
    assert overloaded(tmp_path / "b.toml")[0] == set()


def test_a_secure_dispatch_keeps_the_emergency_rating_only_after_outages(tmp_path):
    case = written(tmp_path, line="0 105 0", trafo="80 110 0")
    options = {"outages": "lines", "method": "nlp"}
    assert not rpd.reactive_dispatch(case, **options).secure
    assert rpd.reactive_dispatch(case, rating="B", **options).secure
    with pytest.raises(InputError, match="rating: it concerns outages"):
        rpd.reactive_dispatch(case, rating="B")


def test_the_matpower_writer_keeps_ratings_areas_and_zones(tmp_path):
    case = written(tmp_path)
    for net in (rpd.load_case(case).net, overloaded(case, rating="B")[1].net):
        tables = [part.split("];")[0] for part in matpower_text(net).split("= [")[1:]]
        bus, _, branch = (np.loadtxt(text.replace(";", "").splitlines()) for text in tables)
        assert branch[:, 5:8].tolist() == [[80, 110, 130], [0, 90, 105], [0, 95, 0], [80, 0, 120]]
        assert bus[:, [6, 10]].tolist() == [[1, 5], [2, 5], [3, 6]]


@pytest.fixture(scope="module")
def evaluator(tmp_path_factory):
    return plain.compiled(written(tmp_path_factory.mktemp("regions")), controls=False)


@pytest.mark.parametrize(
    ("outages", "choice", "names"),
    [
        (None, {"area": 1}, ["line 0", "line 1"]),
        (None, {"zone": "6"}, ["trafo 0", "trafo 1"]),
        (None, {"kv": "-200"}, ["trafo 0", "trafo 1"]),
        ("buses", {"area": ["1,3"]}, ["bus 1", "bus 3"]),
        ("buses", {"area": "2-9", "kv": [230.0]}, ["bus 2"]),
        (["line 0+load 0", "line 1"], {"area": np.array([3])}, ["line 0 + load 0"]),
    ],
)
def test_outages_are_limited_to_a_region(evaluator, outages, choice, names):
    assert [one.name for one in resolve_outages(evaluator, outages, Region.of(**choice))] == names


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": 4}, "area: no bus has '4'. Choose from: 1, 2, 3"),
        ({"kv": "230,345"}, "kv: no bus has '345'. Choose from: 115, 230"),
        ({"area": 1, "kv": 115}, "no bus is in area 1 and 115 kV"),
        ({"area": 1, "outages": "loads"}, "none of the outages is in area 1"),
        ({"zone": []}, "zone: .* is not allowed"),
        ({"rating": "D"}, "rating: 'D' is not known"),
    ],
)
def test_bad_choices(evaluator, options, message):
    with pytest.raises(InputError, match=message):
        rpd.screen_contingencies(evaluator.case, **options)
