"""The set-up file's format, and its errors in users' terms."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from rpd.errors import InputError, did_you_mean
from rpd.io.text import read_text

FORMAT_VERSION = 1
MAX_SETUP_CHARACTERS = 10_000_000

Positive = Annotated[float, Field(gt=0, le=1e9)]
Voltage = Annotated[float, Field(gt=0, lt=2)]
Ratio = Annotated[float, Field(ge=0.1, le=10)]
Scale = Annotated[float, Field(ge=0, le=1000)]
Power = Annotated[float, Field(ge=-1e9, le=1e9)]
Position = Annotated[int, Field(gt=-10_000, lt=10_000)]
Step = Annotated[int, Field(ge=0, lt=1000)]
Index = Annotated[int, Field(ge=0, lt=2**53)]
Indices = Annotated[list[Index], Field(min_length=1)]
BusPair = Annotated[list[Index], Field(min_length=2, max_length=2)]
Curve = Any
"""A name, or a list of points. `grid.inverters` checks it, and has the better messages."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

    @model_validator(mode="after")
    def _ranges_in_order(self) -> Self:
        for low_name in (name for name in type(self).model_fields if name.startswith("min_")):
            high_name = low_name.replace("min_", "max_")
            low, high = getattr(self, low_name), getattr(self, high_name)
            if low is not None and high is not None and low > high:
                raise ValueError(
                    f"{low_name} ({low:g}) is above {high_name} ({high:g}). Swap or correct them"
                )
        return self


class VoltageRange(Section):
    min_vm_pu: Voltage | None = None
    max_vm_pu: Voltage | None = None


class CommonLimits(VoltageRange):
    max_loading_percent: Positive | None = None


class PostOutage(CommonLimits):
    rating: Literal["A", "B", "C"] | None = None


class LimitsSection(CommonLimits):
    ignore: list[Literal["q-limits", "ratings"]] = []


class Buses(VoltageRange):
    buses: Indices


class Loads(Section):
    buses: Indices | None = None
    scale: Scale | None = None
    scaling: Scale | None = None

    @model_validator(mode="after")
    def _has_a_factor(self) -> Self:
        if self.scale is None and self.scaling is None:
            raise ValueError("'scale' is missing. Add scale, or scaling")
        return self


class CurveKeys(Section):
    profile: Annotated[str, Field(min_length=1)] | None = None
    volt_var: Curve = None
    cos_phi: Curve = None
    volt_watt: Curve = None


class Sgens(CurveKeys):
    buses: Indices | None = None
    type: Annotated[str, Field(min_length=1)] | None = None
    scale: Scale | None = None
    scaling: Scale | None = None
    sn_mva: Positive | None = None
    in_service: bool | None = None


class Generators(VoltageRange):
    buses: Indices | None = None
    p_mw: Power | None = None
    scale: Scale | None = None
    vm_pu: Voltage | None = None
    min_q_mvar: Power | None = None
    max_q_mvar: Power | None = None
    regulated_bus: Index | None = None
    regulation_share: Positive | None = None
    slack_weight: Annotated[float, Field(ge=0, le=1e9)] | None = None
    scheduled_p_mw: Power | None = None
    min_p_mw: Power | None = None
    max_p_mw: Power | None = None
    control: bool | None = None
    in_service: bool | None = None


class BandKeys(Section):
    regulated_bus: Index | None = None
    min_regulated_vm_pu: Voltage | None = None
    max_regulated_vm_pu: Voltage | None = None
    regulate: bool | None = None


class BranchChoice(Section):
    between: Annotated[list[BusPair], Field(min_length=1)] | None = None
    trafos: Indices | None = None
    trafos3w: Indices | None = None


class Branches(BranchChoice):
    lines: Indices | None = None
    rating_mva: Positive | None = None
    max_loading_percent: Positive | None = None
    in_service: bool | None = None


class Taps(BandKeys, BranchChoice):
    type: Literal["Ratio", "Symmetrical", "Ideal"] | None = None
    min_ratio: Ratio | None = None
    max_ratio: Ratio | None = None
    step_ratio: Annotated[float, Field(ge=1e-6, lt=1)] | None = None
    ratio: Ratio | None = None
    min_position: Position | None = None
    max_position: Position | None = None
    position: Position | None = None
    control: bool | None = None
    together: bool | None = None


class Shunts(BandKeys):
    buses: Indices | None = None
    step_mvar: Power | None = None
    steps: Annotated[int, Field(ge=1, lt=1000)] | None = None
    position: Step | None = None
    control: bool | None = None
    in_service: bool | None = None


class Banks(BandKeys):
    buses: Indices
    step_mvar: Power
    steps: Annotated[int, Field(ge=1, lt=1000)]
    position: Step = 0


class CompensatorSection(Section):
    bus: Index
    kind: Literal["svc", "statcom"]
    vm_pu: Voltage
    min_q_mvar: Power
    max_q_mvar: Power
    regulated_bus: Index | None = None
    control: bool = True
    name: str | None = None


class Storage(Section):
    buses: Indices | None = None
    scale: Scale | None = None
    scaling: Annotated[float, Field(ge=-1000, le=1000)] | None = None
    in_service: bool | None = None
    q_mvar: Power | None = None
    min_q_mvar: Power | None = None
    max_q_mvar: Power | None = None
    control: bool | None = None


class Exchanges(Section):
    between: list[BusPair] = []
    slacks: list[Index] = []
    min_q_mvar: Power | None = None
    max_q_mvar: Power | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.min_q_mvar is None and self.max_q_mvar is None:
            raise ValueError("it limits nothing. Give min_q_mvar, max_q_mvar or both")
        return self


class DGSection(CurveKeys):
    bus: Index
    p_mw: Power = 0.0
    q_mvar: Power | None = None
    power_factor: float | None = None
    vm_pu: Voltage | None = None
    min_q_mvar: float | None = None
    max_q_mvar: float | None = None
    control: bool = False
    name: str | None = None


def _one_or_more(value: object) -> object:
    return [value] if isinstance(value, str) else value


class Setup(Section):
    format_version: Literal[1]
    network: Annotated[str, Field(min_length=1)]
    boundary: Annotated[list[str], BeforeValidator(_one_or_more)] = []
    description: str = ""
    regulate: Annotated[list[Literal["taps", "shunts"]], BeforeValidator(_one_or_more)] | None = (
        None
    )
    slack: Literal["single", "distributed"] | None = None
    limits: LimitsSection = LimitsSection()
    post_outage: PostOutage = PostOutage()
    load_case: str | None = None
    loads: list[Loads] = []
    sgens: list[Sgens] = []
    generators: list[Generators] = []
    buses: list[Buses] = []
    branches: list[Branches] = []
    taps: list[Taps] = []
    shunts: list[Shunts] = []
    banks: list[Banks] = []
    compensators: list[CompensatorSection] = []
    storage: list[Storage] = []
    dg: list[DGSection] = []
    exchanges: list[Exchanges] = []


def read_setup(path: Path) -> Setup:
    text = read_text(path)
    if len(text) > MAX_SETUP_CHARACTERS:
        raise InputError(f"{path.name}: the file is too large for a set-up. Is it the right one?")
    try:
        document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path.name}: not valid TOML: {error}. Put text in straight quotes, and write "
            "numbers with a decimal point and paths with forward slashes."
        ) from None
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path.name}: format_version is {version}, and this rpd reads up to "
            f"{FORMAT_VERSION}. Upgrade rpd."
        )
    try:
        return Setup.model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better message of the two.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(f"{path.name}{_explain(first)}") from None


def _explain(error: ErrorDetails) -> str:
    path, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        keys = list(_section(path[:-1]).model_fields)
        hint = did_you_mean(path[-1], keys) or f" The keys here are: {', '.join(keys)}."
        return f"{_place(path[:-1])}: '{path[-1]}' is not a known key.{hint}"
    if kind == "missing":
        example = f" = {FORMAT_VERSION}" if path == ("format_version",) else ""
        return f"{_place(path[:-1])}: '{path[-1]}' is missing. Add {path[-1]}{example}."
    if kind == "value_error":
        return f"{_place(path)}: {error['ctx']['error']}."
    if (
        len(path) == 1
        and kind in ("list_type", "model_type")
        and path[0] not in ("boundary", "regulate")
    ):
        header = f"[[{path[0]}]]" if kind == "list_type" else f"[{path[0]}]"
        return f": '{path[0]}' has the wrong form. Start it with the header {header}."
    remedy = error["msg"].replace("Input should be", "It must be")
    if kind == "list_type":
        remedy = "Give a list in brackets"
    elif kind in ("int_type", "float_type", "bool_type") and isinstance(error["input"], str):
        remedy += ", without quotes"
    return f"{_place(path)}: {str(error['input'])[:40]!r} is not allowed. {remedy}."


def _section(path: tuple[int | str, ...]) -> Any:
    if not path:
        return Setup
    annotation = Setup.model_fields[str(path[0])].annotation
    return get_args(annotation)[0] if get_args(annotation) else annotation


def _place(path: tuple[int | str, ...]) -> str:
    if len(path) > 1 and isinstance(path[1], int):
        return "".join([f", [[{path[0]}]] entry {path[1] + 1}", *(f", {p}" for p in path[2:3])])
    return "".join(f", {part}" for part in path[:2])
