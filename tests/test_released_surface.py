"""What programs written against a release rely on. Later releases may add to it, never take.

released/ has what this file printed for each release, under the name of its commit:
`PYTHONPATH=<a checkout of that commit> python tests/test_released_surface.py`.
"""

import inspect
import json
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import rpd
from rpd.cli.main import app
from rpd.report.document import full_document

HERE = Path(__file__).parent
SETUP = HERE / "stored" / "1" / "setup.toml"
# The first release drew one sign for a whole particle, which is not the papers' method.
CORRECTED = {"rpd.optimize.QPSO(): one_sign=True", "rpd.optimize.DQPSO(): one_sign=True"}


def parameters(function):
    """Each with its default. Those that can be given by position have their place too."""
    words = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        text = str(parameter.replace(annotation=parameter.empty))
        if parameter.kind is parameter.KEYWORD_ONLY:
            words.append(text)
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            words.append(f"{place} only: {text}")
        else:
            words.append(f"{place}: {text}")
    return words


def members(title, thing):
    """The public attributes of a class or an object, and the parameters of its methods."""
    kind = thing if inspect.isclass(thing) else type(thing)
    names = {*dir(thing), *getattr(kind, "__dataclass_fields__", ())} - set(dir(Exception))
    public = sorted(name for name in names if not name.startswith("_"))
    yield title, public
    for name in public:
        if inspect.isfunction(method := getattr(kind, name, None)):
            yield f"{title}.{name}()", parameters(method)


def python_names():
    for module in (rpd, rpd.optimize):
        yield module.__name__, module.__all__
        for name in module.__all__:
            thing, title = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(thing):
                yield f"{title}()", parameters(thing)
            elif issubclass(thing, Exception):
                yield f"{title} is a", [base.__name__ for base in thing.__mro__[1:-2]]
            else:
                yield f"{title}()", parameters(thing)
                yield from members(title, thing)
    case = rpd.load_case(SETUP, dg=[rpd.DG(bus=13, p_mw=1, min_q_mvar=-1, max_q_mvar=1)])
    yield from members("Case.post_outage", case.post_outage)
    for control in case.controls:
        yield from members(f"Case.controls[{control.quantity}]", control)
    found = []  # A Search has most of its attributes only once it runs.

    class Probe:
        def run(self, search, rng):
            found.extend(members("a running Search", search))
            rpd.optimize.PSO(population=4, iterations=1).run(search, rng)

    problem = rpd.optimize.Problem(lambda x: x.sum(axis=1), [0.0], [1.0])
    rpd.optimize.minimize(problem, Probe())
    yield from members("a Problem", problem)
    yield from found


def commands(command=None, title="rpd"):
    command = command or get_command(app)
    words = []
    for place, parameter in enumerate(command.params):
        if parameter.param_type_name == "argument":
            words.append(f"argument {place}" if parameter.required else f"[argument {place}]")
            continue
        value = "" if parameter.is_flag else " VALUE..." if parameter.multiple else " VALUE"
        words += [flag + value for flag in parameter.opts + parameter.secondary_opts]
    yield f"$ {title}", words
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{title} {name}")


def choices():
    """The names that an option takes, as its error lists them."""
    for function, case, option, others in [
        (rpd.reactive_dispatch, SETUP, "method", {}),
        (rpd.reactive_dispatch, SETUP, "objective", {}),
        (rpd.reactive_dispatch, SETUP, "engine", {}),
        (rpd.reactive_dispatch, SETUP, "ignore", {}),
        (rpd.reactive_dispatch, SETUP, "fix", {}),
        (rpd.reactive_dispatch, SETUP, "slack", {}),
        (rpd.reactive_dispatch, SETUP, "overloads", {}),
        (rpd.power_flow, SETUP, "regulate", {}),
        (rpd.site_dg, SETUP, "method", {"count": 1}),
        (rpd.site_dg, SETUP, "objective", {"count": 1}),
        (rpd.screen_contingencies, SETUP, "order", {}),
        (rpd.loading_margin, SETUP, "pickup", {}),
        (rpd.compare_methods, SETUP, "methods", {}),
        (rpd.compare_methods, "valve3", "methods", {}),
        (rpd.economic_dispatch, "valve3", "method", {}),
        (rpd.economic_dispatch, "valve3", "valve_origin", {}),
    ]:
        with pytest.raises(rpd.InputError) as error:
            function(case, **{option: "unheard"}, **others)
        names = re.search(r"Choose from: (.*?)\.", str(error.value))[1].split(", ")
        yield f"{function.__name__}({Path(case).stem}, {option}=)", names


def one_result_of_each_kind():
    """Small studies, with the options that fill their optional tables."""
    swarm = {"population": 4, "iterations": 2, "runs": 2, "jobs": 1}
    dispatch = rpd.reactive_dispatch(SETUP, method="nlp", bound=True, outages=["2-3"], jobs=1)
    econ = rpd.economic_dispatch("valve3", method="pso", **swarm)
    day = pd.DataFrame({"hour": [0, 1], "load": [0.9, 1.0]})
    units = pd.DataFrame({"bus": [1, 2], "p_min_mw": 0, "p_max_mw": 300, "c1": [20, 25]})
    return [
        dispatch,
        econ,
        rpd.reactive_dispatch(SETUP, method="nlp", pareto=True, jobs=1),
        rpd.power_flow(SETUP),
        rpd.verify(SETUP, dispatch, claim=12),
        rpd.modal_analysis(SETUP, modes=1),
        rpd.loading_margin(SETUP, qv=[14], q_limits=True),
        rpd.screen_contingencies(SETUP, outages=["1-2", "7-8"], jobs=1),
        rpd.compare_dispatches(SETUP, settings=dispatch, against=dispatch, outages=["2-3"]),
        rpd.site_dg(SETUP, units=[rpd.DG(p_mw=5)], method="greedy", jobs=1),
        rpd.compare_dg(SETUP, method="nlp"),
        rpd.hosting_capacity(SETUP, buses=[14]),
        rpd.reactive_schedule(SETUP, day, max_operations=0, jobs=1),
        rpd.scenario_risk(SETUP, samples=20, jobs=1),
        rpd.economic_dispatch("valve3", demand=[800, 850]),
        rpd.verify("valve3", econ),
        rpd.reactive_dispatch("ieee14", method="nlp", objective="cost", units=units, jobs=1),
        rpd.reactive_dispatch("ieee14", method="nlp", objective="reserve", screen=True, jobs=1),
        rpd.reactive_support("feeder33", candidates=[18, 33], outages=["6-26"]),
        rpd.time_series(SETUP, day, buses=[14], jobs=1),
        rpd.site_dg("feeder33", count=1, profiles=day, jobs=1),
        rpd.hosting_capacity("feeder33", buses=[18, 33], profiles=day, together=True, jobs=1),
        rpd.compare_methods("valve3", methods=["pso", "qpso"], runs=2, evaluations=100, jobs=1),
    ]


def json_keys(title, value):
    if isinstance(value, list):
        for item in value:
            yield from json_keys(f"{title}[]", item)
    elif isinstance(value, dict):
        yield title, list(value)
        for key, item in value.items():
            yield from json_keys(f"{title}.{key}", item)


def results():
    for result in one_result_of_each_kind():
        yield from members(f"{result.kind} result", result)
        document = full_document(result)
        yield f"{result.kind} JSON", list(document)
        for table, columns in document.pop("table_columns").items():  # an empty table has them too
            yield f"{result.kind} JSON.{table}[]", list(columns)
        yield from json_keys(f"{result.kind} JSON", document)
    listing = CliRunner().invoke(app, ["cases", "--json"]).stdout
    yield from json_keys("cases JSON", json.loads(listing))
    with TemporaryDirectory() as folder:
        saved = json.loads((result.save(folder) / "result.json").read_text("utf-8"))
    yield "result.json", list(saved)
    yield "saved files", saved["files"]


PARTS = {part.__name__: part for part in (python_names, commands, choices, results)}


def surface(part):
    found = {}
    for title, words in PARTS[part]():
        found[title] = list(dict.fromkeys([*found.get(title, ()), *words]))
    return found


def as_required(word):
    """An argument that has gained a default can still be given."""
    return re.sub(r"^\[(argument \d+)\]$|^(\d+: \w+)=.*", r"\1\2", word)


@pytest.mark.parametrize("part", PARTS)
def test_nothing_that_was_released_has_gone(part):
    present, gone = surface(part), []
    for release in ("93878f8", "0652287"):
        released = json.loads((HERE / "released" / f"{release}.json").read_text("utf-8"))[part]
        gone += [title for title in released if title not in present]
        for title in released.keys() & present.keys():
            offered = {*present[title], *map(as_required, present[title])}
            gone += [f"{title}: {word}" for word in released[title] if word not in offered]
    assert [item for item in gone if item not in CORRECTED] == []


def test_the_released_jump_can_still_be_asked_for():
    assert rpd.optimize.QPSO(one_sign=True).one_sign
    assert rpd.optimize.DQPSO(one_sign=True).one_sign


if __name__ == "__main__":
    blocks = []
    for part in PARTS:
        lines = (f"  {json.dumps(k)}: {json.dumps(words)}" for k, words in surface(part).items())
        blocks.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(blocks) + "\n}")
