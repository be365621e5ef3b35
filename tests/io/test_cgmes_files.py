"""The ways in which a CGMES model is packed, and in which its files are wrong."""

import random
import zipfile
from contextlib import suppress

import pytest

import rpd
from rpd.errors import InputError
from rpd.io import text
from rpd.io.cgmes.model import read_model
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from tests.io.cim import small, with_border, zipped

FILES = with_border(small()).files()
BOUNDARY = {"model_BD.xml": FILES["model_BD.xml"]}
MODEL = {name: data for name, data in FILES.items() if name not in BOUNDARY}
EQ = FILES["model_EQ.xml"].decode()
SETUP = b'format_version = 1\nnetwork = "a.zip"\nboundary = "far/b.zip"'


@pytest.fixture
def write(tmp_path):
    def run(files, *given):
        for name, data in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(data)
        return [tmp_path / name for name in given or list(files)[:1]]

    return run


@pytest.fixture
def load(write):
    def run(files, *given):
        paths = write(files, *given)
        return rpd.load_case(paths if len(paths) > 1 else paths[0])

    return run


def with_eq(data):
    return {"a.zip": zipped(FILES | {"model_EQ.xml": data})}


def encoded(xml, encoding):
    return xml.replace("UTF-8", encoding).encode(encoding)


@pytest.mark.parametrize(
    ("files", "given"),
    [
        ({"a.ZIP": zipped({f"in/{n}.zip": zipped({n: d}) for n, d in FILES.items()})}, []),
        ({"a.zip": zipped({**FILES, "__MACOSX/._a.xml": "\0", "b.xml": "<b/>", "c.txt": ""})}, []),
        ({"a.zip": zipped({f"../../{name}": data for name, data in FILES.items()})}, []),
        ({f"a/{name}": data for name, data in FILES.items()}, ["a"]),
        (
            {"a/m.zip": zipped(MODEL), "a/deep/b.zip": zipped(BOUNDARY), "a/2.zip": zipped(FILES)},
            ["a"],
        ),
        (with_eq(encoded(EQ, "UTF-16")), []),
        (with_eq(encoded(EQ, "ISO-8859-1")), []),
        (with_eq(EQ.replace('"#_', '"urn:uuid:').replace('rdf:ID="_', 'rdf:about="urn:uuid:')), []),
    ],
)
def test_every_packing_gives_the_same_model(write, tmp_path, files, given):
    model = read_model(write(files, *given), [])
    (town,) = model.all("EnergyConsumer")
    assert town.number("p") == 80
    buses = CimTopology(model, Remarks()).bus_columns()
    assert [bus["name"] for bus in buses] == ["A", "B", "C", "X"]
    assert buses[0]["zone"] == "Süd"
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == len(files)


@pytest.mark.parametrize("given", [["s.toml"], ["a.zip", "far/b.zip"]])
def test_the_boundary_set_can_be_named(load, given):
    files = {"s.toml": SETUP, "a.zip": zipped(MODEL), "far/b.zip": zipped(BOUNDARY)}
    assert load(files, *given).net.bus.name.tolist() == ["A", "B", "C", "X"]


def test_several_models_are_assembled_with_a_note(write):
    other = EQ.replace("uuid:EQ", "uuid:other").replace('_AB"', '_BA"').replace("_AB-", "_BA-")
    notes = []
    model = read_model(write({"a.zip": zipped(FILES | {"other.xml": other})}), notes)
    assert [line.id for line in model.all("ACLineSegment")] == ["_AB", "_BX", "_BA"]
    assert "2 EQ files are assembled" in notes[0]


def test_the_boundary_set_is_found_beside_the_model(load):
    other = {"model_BD.xml": BOUNDARY["model_BD.xml"].replace(b"uuid:BD", b"uuid:older")}
    files = {"a.zip": zipped(MODEL), "bd-old.zip": zipped(other), "broken.zip": b"PK"}
    with pytest.raises(InputError, match=r"_X is in none of the files.*boundary set"):
        load(files)
    case = load(files | {"z.zip": zipped(BOUNDARY)})
    assert "boundary set is taken from z.zip" in case.notes[0]


@pytest.mark.parametrize("profile", ["EQ", "SSH", "TP"])
def test_a_missing_profile_is_named(load, profile):
    files = {name: data for name, data in FILES.items() if profile not in name}
    with pytest.raises(InputError, match=f"lacks its {profile} profile"):
        load({"a.zip": zipped(files)})


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "UTF-16LE", "UTF-16BE", "ISO-8859-1"])
def test_a_doctype_is_refused(load, encoding):
    xml = EQ.replace("?>", '?>\n<!DOCTYPE a [<!ENTITY name "Works">]>', 1).replace(
        ">Works", ">&name;"
    )
    with pytest.raises(InputError, match=r"model_EQ.xml, line 2: a DOCTYPE is refused"):
        load(with_eq(encoded(xml, encoding)))


def nested(depth):
    return zipped({"a.zip": nested(depth - 1)} if depth else FILES)


def flipped(data):
    return data[:200] + bytes([data[200] ^ 1]) + data[201:]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.zip": zipped(FILES)[:-40]}, "damaged or cut off"),
        ({"a.zip": flipped(zipped(FILES))}, "model_EQ.xml is damaged in its zip"),
        ({"a.zip": zipped(FILES, zipfile.ZIP_BZIP2)}, "not packed by 'deflate'"),
        ({"a.zip": nested(4)}, "nested more than 4 deep"),
        ({"a.zip": zipped({"a.txt": "x"})}, "holds no CGMES profile"),
        ({"a.zip": zipped(BOUNDARY)}, "only a boundary set"),
        (with_eq(EQ[:2000]), r"model_EQ.xml, line \d+: .*cut off"),
        (with_eq(EQ.replace(">Works", ">&a;")), "undefined entity"),
        (with_eq(EQ.replace("UTF-8", "Klingon")), "encoding cannot be read"),
        (with_eq(EQ.replace("FullModel", "DifferenceModel")), "difference model"),
        (with_eq(EQ.replace("Model.profile", "Model.other")), "has no header"),
        (with_eq(EQ.replace(">20.0<", ">20,0<")), r"\d+, ACLineSegment 'AB': its x \('20,0'\)"),
        (with_eq(EQ.replace("ACLineSegment.x", "ACLineSegment.x0")), "files gives its x"),
        (with_eq(EQ.replace(">225<", ">0<")), "'T-end1': its ratedU .0. is not positive"),
        (with_eq(EQ.replace('Equipment rdf:resource="#_AB"', 'Equipment rdf:resource="#_T"', 1)),
         "'AB': it has 1 terminals instead of 2"),
        ({"a.zip": zipped(FILES | {"later.xml": FILES["model_SSH.xml"].replace(b">80<", b">81<")})},
         "its p differs from that in .*model_SSH.xml"),
    ],
)  # fmt: skip
def test_a_fault_is_refused_with_its_place(load, files, message):
    with pytest.raises(InputError, match=message):
        load(files)


def test_sizes_are_limited_before_anything_is_read(load, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 20_000)
    part = zipped({"a.xml": " " * 30_000})
    for files, message in [
        ({"a.zip": zipped(FILES | {"b.xml": " " * 80_000})}, "unpacks to more than"),
        ({"a.zip": zipped({f"{k}.zip": part for k in range(3)})}, "unpacks to more than"),
        ({"a.zip": zipped({"b.zip": bytes(21_000)})}, "b.zip is larger than"),
        ({"a.zip": bytes(21_000)}, "a.zip is larger than"),
    ]:
        with pytest.raises(InputError, match=message):
            load(files)


def test_the_number_of_objects_is_limited(load, monkeypatch):
    monkeypatch.setattr("rpd.io.cgmes.model.MAX_OBJECTS", 50)
    with pytest.raises(InputError, match="the model has more than"):
        load({"a.zip": zipped(FILES)})


def test_further_files_are_only_for_cgmes(load):
    with pytest.raises(InputError, match="no CGMES model"):
        load({"a.m": b"", "b.zip": b""}, "a.m", "b.zip")


def damaged(cim, rng):
    """Removes an object or an attribute, or gives an attribute another value."""
    objects = cim.objects[rng.choice([name for name, found in cim.objects.items() if found])]
    name = rng.choice(list(objects))
    fields = objects[name][1]
    key = rng.choice(list(fields))
    value = rng.choice([*cim.objects["EQ"]] if key[0].isupper() else [0, -1, 1e30, "NaN", "", "x"])
    rng.choice(
        [lambda: objects.pop(name), lambda: fields.pop(key), lambda: fields.update({key: value})]
    )()
    return cim


def test_damage_gives_a_case_or_a_clear_error(tmp_path):
    rng, read = random.Random(0), 0
    for _ in range(5):
        with suppress(InputError):
            rpd.load_case(damaged(with_border(small()), rng).save(tmp_path))
            read += 1
    assert 0 < read < 5
