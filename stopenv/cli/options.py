"""The options that commands share, and how their text is read."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import stopenv
from stopenv.core.budget.effort import checked_effort
from stopenv.environments.making import Unmade, as_problem
from stopenv.errors import StopEnvError, unknown
from stopenv.problems.problem import Problem
from stopenv.problems.several import CONSTRAINTS
from stopenv.runtime.atomic import require_writable

Env = Annotated[
    str,
    Argument(metavar="ENV", help="An id, file.py:Name, package.module:Name, or a table's file."),
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="A parameter of the problem; a list is [0.1,0.2]."),
]
AgentSet = Annotated[
    list[str] | None,
    Option("--agent-set", metavar="AGENT.NAME=VALUE", help="A setting of an agent."),
]
Horizon = Annotated[int | None, Option(help="The last date on which to decide.")]
ContinueAction = Annotated[
    str | None, Option(metavar="ACTION", help="Of an ordinary env. Default: found by trying them.")
]
Seed = Annotated[int, Option(help="Fixes every number, whatever --jobs is.")]
Effort = Annotated[str, Option(metavar="low|medium|high", help="How much work to spend.")]
Jobs = Annotated[int | None, Option(help="Cores to use. Default: all.")]
# Every command accepts these options, even one in which they change nothing.
IgnoredEffort = Annotated[str, Option(hidden=True)]
IgnoredJobs = Annotated[int | None, Option(hidden=True)]
Paths = Annotated[int | None, Option(help="Evaluation paths. Default: set by the effort.")]
Inner = Annotated[int | None, Option(help="Inner samples of each state. Default: by effort.")]
Steps = Annotated[int | None, Option(help="Simulator steps that each agent may train on.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Measure = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Show the mean at the stop of this method or column."),
]
Report = Annotated[Path | None, Option(help="Write an HTML report to this file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def require_outputs(given: dict[str, Any]) -> None:
    """Refuse, before any work, a file that cannot be written or that is named twice."""
    paths = [given[name] for name in ("save", "report", "plot", "save_episodes") if given.get(name)]
    inputs = [Path(given["env"].rpartition(":")[0] or given["env"])] if "env" in given else []
    for i, path in enumerate(paths):
        require_writable(path)
        if any(path.resolve() == other.resolve() for other in paths[:i] + inputs):
            raise StopEnvError(f"{path} is named twice, and would be overwritten. Name another.")
    if given.get("plot"):
        from stopenv.display.plot_style import format_of

        format_of(given["plot"])


def params_from(assignments: list[str] | None) -> dict[str, Any]:
    from stopenv.plugins.parameters import parse_assignment

    return dict(map(parse_assignment, assignments or []))


def names_from(lists: list[str] | None) -> list[str]:
    return [name.strip() for names in lists or [] for name in names.split(",")]


@dataclass
class Group:
    """Options that several commands share. A command takes them all as one argument."""


@dataclass
class Chosen(Group):
    """The options that choose the problem."""

    env: Env
    assignments: Set = None
    horizon: Horizon = None
    continue_action: ContinueAction = None
    rights: Annotated[int | None, Option(help="Allow this many stops in place of one.")] = None
    refraction: Annotated[
        int | None, Option(help="The least dates from one use to the next. Default: 1.")
    ] = None
    at_least: Annotated[int | None, Option(help="Rights that may not lapse. Default: 0.")] = None

    renew: Annotated[
        bool, Option("--renew", help="Let each stop start a fresh episode, for ever.")
    ] = False

    def params(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("horizon", "continue_action", *CONSTRAINTS)}
        own["renew"] = self.renew or None
        return params_from(self.assignments) | {k: v for k, v in own.items() if v is not None}

    def problem(self) -> Problem:
        return as_problem(self.unmade())

    def unmade(self) -> Unmade:
        return Unmade(self.env, self.params())


@dataclass
class Scoring(Group):
    agent_assignments: AgentSet = None
    seed: Seed = 0
    effort: Effort = "medium"
    jobs: Jobs = None
    paths: Paths = None
    measure: Measure = None

    def compare(
        self,
        chosen: Chosen,
        names: list[str],
        steps: int | None = None,
        scheduler: str | None = None,
    ) -> Any:
        problem = chosen.problem()
        return stopenv.compare(
            problem,
            agents_from(problem, names, self.agent_assignments),
            seed=self.seed,
            effort=checked_effort(self.effort),
            jobs=self.jobs,
            paths=self.paths,
            steps=steps,
            scheduler=scheduler,
            measures=names_from(self.measure),
        )


def ungrouped(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with each `Group` among its arguments spelled out as Typer needs it."""
    groups = {}
    spelled: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(function).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and issubclass(kind, Group):
            groups[name] = kind
            spelled += inspect.signature(kind).parameters.values()
        else:
            spelled.append(parameter)

    @wraps(function)
    def call(**given: Any) -> Any:
        built = {n: kind(*(given.pop(f.name) for f in fields(kind))) for n, kind in groups.items()}
        return function(**built, **given)

    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in spelled])
    vars(call).update(__signature__=signature)
    call.__annotations__ = {p.name: p.annotation for p in spelled}
    return call


def agents_from(
    problem: Problem, names: list[str], assignments: list[str] | None
) -> dict[str, Any]:
    from stopenv.plugins.parameters import parse_assignment
    from stopenv.policies.lineup import agent_for, distinct, label

    names = [name.strip() for name in names if name.strip()]
    labels = distinct(map(label, names))
    settings: dict[str, dict[str, Any]] = {name: {} for name in labels}
    for key, value in map(parse_assignment, assignments or []):
        owner, _, setting = key.rpartition(".")
        owner = owner or (labels[0] if len(labels) == 1 else "")
        if owner not in settings:
            raise unknown(f"agent in --agent-set {key} (write AGENT.NAME=VALUE)", owner, settings)
        settings[owner][setting] = value
    return {
        key: agent_for(problem, name, settings[key])
        for key, name in zip(labels, names, strict=True)
    }


def guarantee_from(
    epsilon: float | None, delta: float | None, reward_range: str | None, moments: str | None
) -> Any:
    from stopenv.expansion import Guarantee
    from stopenv.plugins.parameters import parse_assignment

    given: dict[str, Any] = {} if delta is None else {"delta": delta}
    for name, text in (("reward_range", reward_range), ("moments", moments)):
        if text is not None:
            given[name] = parse_assignment(f"{name}=[{text.strip('[]')}]")[1]
    if epsilon is None and given:
        raise StopEnvError("--delta, --reward-range and --moments go with --epsilon. Give it too.")
    return None if epsilon is None else Guarantee(epsilon, **given)


@dataclass(frozen=True)
class Printed:
    """A result that has no class of its own in the Python API."""

    text: str
    record: dict[str, Any]

    def __str__(self) -> str:
        return self.text

    def to_dict(self) -> dict[str, Any]:
        return self.record
