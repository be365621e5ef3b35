"""PSS/E .con lists: their spellings, what they mean in a network, and damaged files."""

import random
import re

import pytest

import rpd
from rpd.core.study import study
from rpd.errors import InputError
from rpd.io.psse.con import read_con
from rpd.security.outage_list import resolve_outages
from tests.flow import plain
from tests.stability import nets

RAW = """0, 100.0, 33, 0, 0, 50.0


1,'NORTH',230,3,1,1,1,1.02,0
2,'PLANT',230,2,1,1,1,1.02,0
3,'TOWN A',230,1,2,7,1,1.0,0
4,'TOWN B',230,1,2,7,1,1.0,0
5,'MID',115,1,2,8,1,1.0,0
6,'LOW',13.8,1,2,8,1,1.0,0
0 / end of buses
3,'1',1,2,7,40,10,0,0,0,0
3,'B ',1,2,7,20,5,0,0,-4,-2
4,'1',1,2,7,30,10,0,0,0,0
5,'1',1,2,8,15,5,0,0,0,0
6,'1',1,2,8,4,1,0,0,0,0
0 / end of loads
4,'1',1,0,8
0 / end of fixed shunts
1,'1',0,0,200,-200,1.02,0,100,0,1,0,0,1,1,100,300,0
2,'1',30,0,50,-50,1.02,0,100,0,1,0,0,1,1,100,200,0
2,'G2',20,0,50,-50,1.02,0,100,0,1,0,0,1,1,100,200,0
2,'3',20,0,50,-50,1.02,0,100,0,1,0,0,1,0,100,200,0
0 / end of generators
1,2,'1',0.01,0.08,0.02,100,120,140,0,0,0,0,1
2,1,'A2',0.01,0.09,0.02,0,50,0,0,0,0,0,1
1,3,'1',0.01,0.10,0.02,100,0,0,0,0,0,0,1
1,3,'2',0.01,0.10,0.02,100,0,0,0,0,0,0,0
2,4,'1',0.01,0.10,0.02,100,0,0,0,0,0,0,1
3,4,'Z',0,0,0,0,0,0,0,0,0,0,1
0 / end of branches
3,5,0,'1',1,1,1,0,0,2,'T',1
0.002,0.1,100
1.0,0,0,80,0,0,0,0,1.1,0.9,1.1,0.9,33
1.0,0
4,5,6,'1',1,1,1,0.001,-0.01,2,'T3',1
0.002,0.1,100,0.002,0.1,100,0.002,0.1,100,1,0
1.0,0,0,80,0,0,0,0,1.1,0.9,1.1,0.9,33
1.0,0,0,80,0,0,0,0,1.1,0.9,1.1,0.9,33
1.0,0,0,80,0,0,0,0,1.1,0.9,1.1,0.9,33
0 / end of transformers
1,0,0,10,'UPLAND'
2,0,0,10,'COAST'
0 / end of areas
'LINK',1,5,20,400,0,0,0,'I',0,20,1
1,2,30,5,0,5,230,0.75,1,1.5,0.5,0.00625,0,0,0,'1',0
6,2,30,15,0,5,13.8,12,1,1.5,0.5,0.00625,0,0,0,'1',0
0 / end of two-terminal DC lines
0
0
0
0
0
0
0
0
4,1,0,1,1.05,0.95,0,100,'',10,3,5
0 / end of switched shunts
Q
"""

LIST = """/ a banner
COM it's a comment
CONTINGENCY 'tower 1/2'  / both circuits
  OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1
  TRIP LINE FROM BUS 1 TO BUS 2 CKT 'A2'
END
SINGLE BRANCH IN AREA 2
CONTINGENCY G2
  REMOVE MACHINE G2 FROM BUS 2
  DISCONNECT BUS 6
END
END
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("con")
    (path / "grid.raw").write_text(RAW)
    return path


@pytest.fixture(scope="module")
def grid(folder):
    return plain.compiled(folder / "grid.raw", controls=False)


def resolved(evaluator, folder, text):
    """The outages of a list, and the notes on it."""
    (folder / "list.con").write_text(text, encoding="utf-8")
    found = []

    @study
    def run():
        found.extend(resolve_outages(evaluator, folder / "list.con"))
        return evaluator.case

    return found, " ".join(set(run().notes) - set(evaluator.case.notes))


def block(*commands, label="X"):
    return "\n".join([f"CONTINGENCY {label}", *commands, "END", ""])


@pytest.mark.parametrize(
    ("command", "element"),
    [
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1", "line 1-2 circuit 1"),
        ("trip line from bus 2 to bus 1", "line 1-2 circuit 1"),
        ("\tDisconnect Branch From 1 To 2 Ckt 'a2 '/ why", "line 2-1 circuit A2"),
        ('OPEN LINE FROM BUS 5, TO BUS 3, CKT "1" ! why', "trafo 3-5 circuit 1"),
        ("OPEN BRANCH FROM BUS 4 TO BUS 3 CKT Z", "switch 3-4 circuit Z"),
        ("OPEN BRANCH FROM BUS 6 TO BUS 4 TO BUS 5 CKT 1", "trafo3w 4-5-6 circuit 1"),
        ("OPEN THREEWINDING AT BUS 5 TO BUS 4 TO BUS 6", "trafo3w 4-5-6 circuit 1 winding 5"),
        ("REMOVE MACHINE 1 FROM BUS 2", "gen at 2 id 1"),
        ("REMOVE UNIT \u2018G2\u2019 FROM BUS 2", "gen at 2 id G2"),
        ("TRIP UNIT 1 FROM BUS 1", "ext_grid at 1 id 1"),
        ("REMOVE LOAD B FROM BUS 3", "load at 3 id B"),
        ("REMOVE LOAD FROM BUS 3", "load at 3 id 1 + load at 3 id B"),
        ("REMOVE SHUNT 1 FROM BUS 4", "shunt at 4 id 1"),
        ("REMOVE SWSHUNT FROM BUS 4", "swshunt at 4 id 1"),
        ("REMOVE SWITCHED SHUNT 1 FROM BUS 4", "swshunt at 4 id 1"),
        ("DISCONNECT BUS 5", "bus 5"),
        ("BLOCK TWOTERMDC 'link'", "ward 1"),
    ],
)
def test_spellings_and_the_words_that_name_them_again(grid, folder, command, element):
    (one,), notes = resolved(grid, folder, block(command) + "END")
    assert (one.name, one.element, notes) == ("X", element, "")
    (again,) = resolve_outages(grid, element)
    assert again.outage.elements == one.outage.elements


@pytest.mark.parametrize(
    ("line", "label"),
    [("'O'HARE 1' a description", "O'HARE 1"), ("A/B / why", "A/B"), ("two words", "two words")],
)
def test_labels(grid, folder, line, label):
    assert resolved(grid, folder, block("OPEN BUS 5", label=line))[0][0].name == label


def test_all_that_models_one_record_goes_out_together(grid):
    def gone(text):
        return sorted(kind for kind, _ in resolve_outages(grid, text)[0].outage.elements)

    assert gone("load at 3 id B") == ["load", "load"]  # its parts have opposite signs
    assert gone("4-5-6") == ["trafo3w", "ward", "ward", "ward"]  # bus 6 had the inverter
    assert [one.name for one in resolve_outages(grid, ["shunts", "dclines"])] == [
        "shunt at 4 id 1",
        "swshunt at 4 id 1",
        "dcline LINK",
    ]


def test_a_dc_line_is_blocked_at_both_ends(grid, folder):
    (folder / "dc.con").write_text(block("BLOCK TWOTERMDC LINK") + "END")
    row = rpd.screen_contingencies(grid.case, outages=folder / "dc.con").outages.iloc[0]
    (folder / "blocked.raw").write_text(RAW.replace("'LINK',1", "'LINK',0"))
    assert row.loss_mw == pytest.approx(rpd.power_flow(folder / "blocked.raw").loss_mw)
    assert row.confirmed
    again = rpd.screen_contingencies(folder / "blocked.raw", outages=folder / "dc.con")
    assert again.outages.empty and "line 2 takes nothing out: no DC line named" in again.notes[0]
    with pytest.raises(InputError, match="none of them can be taken out"):
        rpd.reactive_dispatch(folder / "blocked.raw", outages=folder / "dc.con")


@pytest.mark.parametrize(
    ("lines", "elements"),
    [
        ("SINGLE BRANCH IN AREA 1", ["line 1-2 circuit 1", "line 2-1 circuit A2"]),
        ("single line in zone 7", ["switch 3-4 circuit Z"]),
        ("SINGLE TIE FROM AREA 'COAST'", ["line 1-3 circuit 1", "line 2-4 circuit 1"]),
        ("SINGLE UNIT IN ZONE 1", ["gen at 2 id 1", "gen at 2 id G2"]),
        ("SINGLE BUS IN KV 115.0", ["bus 5"]),
        ("SINGLE BRANCH IN AREA 1\nSKIP\n2 TO 1 CKT 1\nEND", ["line 2-1 circuit A2"]),
    ],
)
def test_single_outages_in_a_part_of_the_network(grid, folder, lines, elements):
    assert [one.name for one in resolved(grid, folder, f"{lines}\nEND")[0]] == elements


def test_what_is_out_already_gets_a_note_and_the_rest_is_solved(grid, folder):
    idle, twice = "OPEN LINE FROM BUS 1 TO BUS 3 CKT 2", "OPEN LINE FROM BUS 1 TO BUS 3"
    text = block(idle, label="A") + block("REMOVE UNIT 3 FROM BUS 2", twice, twice, label="B")
    text += block("OPEN BUS 5", label="B") + block(label="C") + "END\nOPEN THE DOOR"
    outages, notes = resolved(grid, folder, text)
    assert [(one.name, one.element) for one in outages] == [
        ("B", "line 1-3 circuit 1"),
        ("B (line 9)", "bus 5"),
    ]
    for part in ("A (line 1-3 circuit 2)", "B (gen at 2 id 3)", "left out: C", "line 15 and all"):
        assert part in notes


def test_without_ids_circuits_and_machines_count_in_order(folder):
    net = nets.quirky()
    net.line.loc[0, "in_service"] = False
    net.line.loc[2, "parallel"] = 2
    text = block("OPEN LINE FROM BUS 5 TO BUS 70 CKT 2", "REMOVE UNIT 2 FROM BUS 31")
    text += block(*(f"OPEN LINE FROM BUS 5 TO BUS 31 CKT {k}" for k in (1, 2)), label="Y")
    outages, notes = resolved(plain.compiled(net, controls=False), folder, text)
    assert [one.element for one in outages] == ["line 1 + sgen 1", "line 2 all"]
    assert "no circuit ids" in notes and "lacks the END" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (block("OPNE BUS 5"), "line 2: the command 'OPNE' is not known here. Did you mean 'open'"),
        (block("SET BUS 3 LOAD TO 5 MW"), "line 2: the command 'SET' .* Only outages"),
        (block("REMOVE UNIT 1 FROM BUS 2 DISPATCH"), "line 2: DISPATCH is not supported"),
        (block("OPEN LINE FROM BUS 1 TO BUS 2 CKT 1 2"), "line 2: '2' is not expected"),
        (block("OPEN LINE FROM BUS 1 TO BUS"), "line 2: it ends where a bus number should"),
        (block("OPEN LINE FROM BUS 1 TO BUS 2 CKT 'A"), "line 2: a quote is not closed"),
        (block("OPEN LINE FROM BUS 'NORTH 230' TO BUS 2"), "line 2: 'NORTH 230' is no bus number"),
        (block("OPEN LINE FROM BUS 1 TO BUS 2 CKT 9"), "line 2: .* id '9' .* line 2-1 circuit A2"),
        (block("OPEN LINE FROM BUS 4 TO BUS 5"), "line 2: .* has no such element"),
        (block("OPEN BUS 5", "OPEN BUS 99"), "line 3: the network has no bus 99"),
        (block("REMOVE SWSHUNT FROM BUS 2"), "line 2: .* has no such element"),
        (block("OPEN LINE FROM BUS 1 TO BUS 2 CKT &1"), "line 2: multi-section lines are not"),
        (block(label="X OPEN BUS 5"), "line 1: a command follows the label"),
        (
            "CONTINGENCY A\nOPEN BUS 5\n" + block(),
            "line 3: contingency 'A', from line 1, has no END",
        ),
        ("\nCONTINGENCY A\nOPEN BUS 5", "line 2: the file ends before the END of contingency 'A'"),
        ("OPEN BUS 5", "line 1: .* outside a contingency"),
        ("SINGLE BRANCH IN SUBSYSTEM 'A'", "line 1: .* Subsystem files are not read"),
        ("SINGLE UNIT IN AREA 9", "line 1: area: no bus has '9'. Choose from: 1, 2"),
        ("COM nothing\nEND", "lists no outage"),
    ],
)
def test_bad_lists_are_refused_by_their_line(grid, folder, text, message):
    with pytest.raises(InputError, match=message):
        resolved(grid, folder, text)


def test_a_list_that_is_cut_off_anywhere_is_refused_or_gets_a_note(grid, folder):
    for length in range(len(LIST.rstrip())):
        try:
            said = resolved(grid, folder, LIST[:length].replace("AREA 2", "AREA 1"))[1]
        except InputError as error:
            said = str(error)
        assert re.search(r"line \d+|lacks the END|lists no outage", said), LIST[:length]


def test_fuzzed_lists_are_read_or_refused(grid, folder):
    rng, words = random.Random(0), re.findall(r"\S+|\s+", LIST)
    odd = ["'", '"', "''", "/", "\n", "\0", "-1", "9" * 30, "\u0663", "\u00b2", "1e3", "BUS", "END"]
    outcomes = set()
    for _ in range(300):
        changed = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(changed))
            changed[at : at + rng.randint(0, 2)] = rng.choices(words + odd * 3, k=rng.randint(0, 2))
        try:
            outages = resolved(grid, folder, "".join(changed).replace("AREA 2", "AREA 1"))[0]
            outcomes.add(all(one.outage.elements for one in outages))
        except InputError as error:
            outcomes.add("refused" if "list.con" in str(error) else str(error))
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(folder, encoding):
    text = LIST.replace("tower", "M\u00e4st").replace("\n", "\r\n") + "\x1a"
    (folder / "saved.CON").write_bytes(text.encode(encoding))
    assert [one.name for one in read_con(folder / "saved.CON")] == ["M\u00e4st 1/2", "", "G2"]


def test_the_command_takes_a_list_and_an_emergency_rating(cli, folder):
    (folder / "all.con").write_text(LIST)
    words = [
        "--outages",
        folder / "all.con",
        "--kv",
        "200-",
        "--rating",
        "B",
        "--out",
        folder / "o",
    ]
    cli("contingency", folder / "grid.raw", *words)
    result = rpd.load_result(folder / "o")
    outages = result.outages.set_index("name")
    assert outages.element["tower 1/2"] == "line 1-2 circuit 1 + line 2-1 circuit A2"
    assert outages.circuit["switch 3-4 circuit Z"] == "Z"
    assert any("rating B holds for 2 of 6" in note for note in result.notes)
    again = rpd.screen_contingencies(folder / "grid.raw", outages=folder / "o" / "outages.csv")
    assert set(again.outages.element) == set(outages.element)
