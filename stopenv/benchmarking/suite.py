"""Reading a suite from TOML."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import BaseModel, BeforeValidator, Field

from stopenv.core.budget.effort import Effort
from stopenv.errors import StopEnvError, unknown
from stopenv.plugins.parameters import PathCount
from stopenv.runtime import limits
from stopenv.runtime.encodings import evident_encoding

SHIPPED = Path(__file__).with_name("suites")
VERSION = 1
_MOST_BYTES = 1_000_000  # a longer file is refused unparsed, since it cannot be meant as a suite

Name = Annotated[str, Field(min_length=1, max_length=200)]


class _Strict(BaseModel):
    model_config = pydantic.ConfigDict(strict=True, extra="forbid")


class AgentEntry(_Strict):
    agent: str
    name: Name | None = None
    settings: dict[str, Any] = {}


Agents = list[
    Annotated[AgentEntry, BeforeValidator(lambda x: {"agent": x} if isinstance(x, str) else x)]
]


class ProblemEntry(_Strict):
    env: str
    name: Name | None = None
    params: dict[str, Any] = {}
    extra_agents: Agents = []
    measures: list[Name] = []

    @pydantic.model_serializer(mode="wrap")
    def _as_before_if_it_can_be(self, dump: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value or key != "measures"}


class Suite(_Strict):
    agents: Annotated[Agents, Field(min_length=1)]
    problems: Annotated[list[ProblemEntry], Field(min_length=1)]
    seeds: Annotated[int, Field(ge=1, le=1_000)] = 3
    seed: Annotated[int, Field(ge=0)] = 0
    effort: Effort = "medium"
    steps: Annotated[int, Field(ge=1, le=limits.STEPS)] | None = None
    paths: PathCount | None = None
    name: Name | None = None
    version: Annotated[int, Field(ge=1)] = VERSION


def locate(suite: str | Path) -> Path:
    """The file of a suite: a path, or the name of one that is shipped."""
    shipped = {path.stem: path for path in SHIPPED.glob("*.toml")}
    if Path(suite).is_file() or Path(suite).suffix:
        return Path(suite)
    if str(suite) not in shipped:
        raise unknown("suite (give a TOML file, or a shipped one)", str(suite), shipped)
    return shipped[str(suite)]


def read_suite(path: Path, overrides: dict[str, Any]) -> Suite:
    try:
        table = tomllib.loads(_text(path))
    except tomllib.TOMLDecodeError as error:
        raise StopEnvError(f"{path} is not valid TOML: {error}. Mend that line.") from None
    if isinstance(table.get("version"), int) and table["version"] > VERSION:
        raise StopEnvError(f"{path} is a suite of a newer stopenv. Upgrade stopenv.")
    try:
        return Suite.model_validate({"name": path.stem, **table, **overrides})
    except pydantic.ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise StopEnvError(f"{path}: {_explained(fault)}") from None


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > _MOST_BYTES:
        raise StopEnvError(f"{path} is over {_MOST_BYTES:,} bytes, too long to be a suite.")
    encoding = evident_encoding(data) or "utf-8"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StopEnvError(
            f"{path}, line {line}, is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from None


def _explained(fault: Any) -> str:
    *parents, key = fault["loc"]
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
    if fault["type"] == "extra_forbidden":
        owner = ProblemEntry if parents[-2:-1] == ["problems"] else AgentEntry if parents else Suite
        if owner is not Suite and key in Suite.model_fields and key not in owner.model_fields:
            return f"{place} belongs at the top of the file, before any [[table]]."
        return str(unknown(f"key at {place}:" if parents else "key", key, owner.model_fields))
    if fault["type"] == "missing":
        return f"{place} is missing. Add it."
    if key == "effort" and isinstance(fault["input"], str):
        return str(unknown("effort", fault["input"], ("low", "medium", "high")))
    rule = "should be a name or a table" if fault["type"] == "model_type" else fault["msg"]
    return f"{place} {rule.removeprefix('Input ')}; got {fault['input']!r:.60}."
