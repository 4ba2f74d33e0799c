"""The keys and types of `results.json`, in all its versions. docs/formats.md lists them.

A key with a default came after the first release. Keys that are not listed here are let through.
"""

from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BaseModel, Discriminator, Field, Tag, ValidationInfo, model_validator

from stopenv.core.process import UpperKind

_Count = Annotated[int, Field(ge=0, lt=2**63)]
_TWO = Field(min_length=2, max_length=2)
_OK, _FAILED = "if it ran", "if it failed"  # pydantic puts these tags into the place of a fault


class _Record(BaseModel):
    model_config = pydantic.ConfigDict(strict=True)


class _Estimate(_Record):
    mean: float
    stderr: float


class _Interval(_Estimate):
    low: float
    high: float


def _by_status(record: Any) -> str:
    return _FAILED if isinstance(record, dict) and record.get("status") == "failed" else _OK


def _by_error(record: Any) -> str:
    return _FAILED if isinstance(record, dict) and record.get("error") else _OK


class _FailedSeed(_Record):
    seed: _Count
    error: str


class _Seed(_Record):
    seed: _Count
    status: Literal["ok"]
    value: _Estimate
    regret: _Estimate | None
    real_value: _Estimate | None = None
    stopping_date: float
    fit_seconds: float
    fit_steps: _Count
    look_ahead_steps: _Count = 0
    measures: dict[str, _Interval] = {}
    curve: list[Annotated[list[float], _TWO]]


class _Regions(_Record):
    axes: Annotated[list[str], _TWO]
    title: str
    edges: Annotated[list[list[float]], _TWO]
    rows: Annotated[list[str], Field(min_length=1)]
    actions: list[str] = []

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        columns, rows = (len(edges) - 1 for edges in self.edges)
        if [len(row) for row in self.rows] != [columns] * rows:
            raise ValueError("has rows that do not fit its edges")
        return self


class _FailedAgent(_Record):
    name: str
    error: str
    seeds: list[
        Annotated[
            Annotated[_Seed, Tag(_OK)] | Annotated[_FailedSeed, Tag(_FAILED)],
            Discriminator(_by_status),
        ]
    ]
    too_few_seeds: bool = False


class _Agent(_Record):
    name: str
    status: Literal["ok"]
    value: _Interval
    regret: _Interval | None
    difference: _Interval
    verdict: Literal["best", "tie", "behind"]
    too_few_seeds: bool = False
    too_few_episodes: bool = False
    stopping_date: float
    measures: dict[str, _Interval] = {}
    stopping_counts: Annotated[list[_Count], Field(min_length=1)]
    fit_seconds: float
    fit_steps: _Count
    decision_seconds: float
    decision_is_batched: bool = True
    settings: dict[str, Any]
    rule: str | None
    regions: _Regions | None
    seeds: Annotated[list[_Seed], Field(min_length=1)]


class _Known(_Record):
    model_config = pydantic.ConfigDict(extra="forbid")

    low: float
    high: float | None
    source: str


class _FixedDate(_Record):
    dates: list[float]
    value: _Interval
    age: float | None = None
    unit: str = "date"


class _Threshold(_Record):
    column: str
    is_above: bool
    level: float | None
    value: _Interval


class _AnyProblem(_Record):
    name: str
    env: str
    params: dict[str, Any]
    known: _Known | None
    error: str | None
    warnings: list[str]
    notes: list[str] = []
    actions: list[str] = []
    upper_kind: UpperKind
    upper_only_for: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_its_kind(cls, record: Any, info: ValidationInfo) -> Any:
        """Version 1 has only one kind of bound, and need not name it."""
        is_first = info.context == 1 and isinstance(record, dict)
        return {"upper_kind": "observed"} | record if is_first else record


class _FailedProblem(_AnyProblem):
    agents: list[_FailedAgent]


class _Problem(_AnyProblem):
    upper: _Interval | None
    paths: _Count
    inner: _Count
    convergence: list[_Estimate]
    fixed_date: _FixedDate | None = None
    threshold: _Threshold | None = None
    agents: list[
        Annotated[
            Annotated[_Agent, Tag(_OK)] | Annotated[_FailedAgent, Tag(_FAILED)],
            Discriminator(_by_status),
        ]
    ]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        scored = [agent for agent in self.agents if isinstance(agent, _Agent)]
        if (self.upper is None) != (self.upper_kind is None):
            raise ValueError("has an upper that does not fit its upper_kind")
        if scored and all(agent.verdict != "best" for agent in scored):
            raise ValueError("has no agent whose verdict is best")
        if len({len(agent.seeds) for agent in scored}) > 1:
            raise ValueError("has agents with different numbers of seeds")
        return self


class _Suite(_Record):
    name: str | None
    agents: list[dict[str, Any]]
    problems: list[dict[str, Any]]
    seeds: _Count
    seed: int
    effort: str
    steps: _Count | None
    paths: _Count | None
    version: int


class _Results(_Record):
    ok: bool
    suite: _Suite
    versions: dict[str, str]
    problems: Annotated[
        list[
            Annotated[
                Annotated[_Problem, Tag(_OK)] | Annotated[_FailedProblem, Tag(_FAILED)],
                Discriminator(_by_error),
            ]
        ],
        Field(min_length=1),
    ]


def fault(content: dict[str, Any]) -> str | None:
    """The first thing that is wrong with `content`, and where. Its version must be valid."""
    try:
        _Results.model_validate(content, context=content["version"])
    except pydantic.ValidationError as error:
        return _explained(error.errors()[0])
    return None


def _explained(error: Any) -> str:
    keys = [key for key in error["loc"] if key not in (_OK, _FAILED)]
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]
    if error["type"] == "missing":
        return f"it lacks {place}"
    if error["type"] == "value_error":
        return f"{place} {error['ctx']['error']}"
    rule = "Input should be an object" if error["type"] == "model_type" else error["msg"]
    return f"{place} is {error['input']!r:.40}: {rule[:1].lower()}{rule[1:]}"
