"""The options that commands share, and how their text is read."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Argument, Option

from stopenv.errors import StopEnvError, unknown
from stopenv.problem import Problem
from stopenv.resolve import as_problem

Env = Annotated[
    str, Argument(metavar="ENV", help="An id, path/to/file.py:Name or package.module:Name.")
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
# Shared by every command, so accepted where they change nothing.
IgnoredEffort = Annotated[str, Option(hidden=True)]
IgnoredJobs = Annotated[int | None, Option(hidden=True)]
Paths = Annotated[int | None, Option(help="Evaluation paths. Default: set by the effort.")]
Steps = Annotated[int | None, Option(help="Simulator steps that each agent may train on.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]


def params_from(
    assignments: list[str] | None, horizon: int | None = None, continue_action: str | None = None
) -> dict[str, Any]:
    from stopenv.parameters import parse_assignment

    own = {"horizon": horizon, "continue_action": continue_action}
    return dict(map(parse_assignment, assignments or [])) | {
        name: value for name, value in own.items() if value is not None
    }


def problem_from(
    env: str, assignments: list[str] | None, horizon: int | None, continue_action: str | None
) -> Problem:
    return as_problem(env, params_from(assignments, horizon, continue_action))


def agents_from(
    problem: Problem, names: list[str], assignments: list[str] | None
) -> dict[str, Any]:
    from stopenv.harness.lineup import agent_for, distinct, label
    from stopenv.parameters import parse_assignment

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
    from stopenv.parameters import parse_assignment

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
