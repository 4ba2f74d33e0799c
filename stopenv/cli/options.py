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

EFFORTS = "low|medium|high"


def assignment(help: str) -> Any:
    """The option `--set`, with the help text of one command."""
    return Option("--set", metavar="NAME=VALUE", help=f"{help} Can be repeated.")


Env = Annotated[
    str,
    Argument(
        metavar="ENV",
        help="The problem: an id from `stopenv list` or from Gymnasium, file.py:Name, "
        "package.module:Name, or a file of recorded episodes such as log.csv.",
    ),
]
Set = Annotated[
    list[str] | None,
    assignment(
        "Set a parameter of the problem, as in --set assets=2 or --set 'spot=[90,110]'. For a file "
        "of episodes, name its columns, as in --set reward=price."
    ),
]
AgentSet = Annotated[
    list[str] | None,
    Option(
        "--agent-set",
        metavar="AGENT.NAME=VALUE",
        help="Change a setting of an agent, as in --agent-set tree.splits=3. Can be repeated.",
    ),
]
Horizon = Annotated[
    int | None,
    Option(
        help="The last date on which to decide, counting from 0. By default it is the problem's "
        "own, or for a Gymnasium env, is found from its episodes."
    ),
]
ContinueAction = Annotated[
    str | None,
    Option(
        metavar="ACTION",
        help="The action of a Gymnasium env that means 'do not stop'. By default it is found by "
        "trying the actions.",
    ),
]
Seed = Annotated[
    int, Option(help="The seed of all random draws. The results do not depend on --jobs.")
]
Effort = Annotated[
    str, Option(metavar=EFFORTS, help="How much work to spend. It sets the sample sizes.")
]
Jobs = Annotated[int | None, Option(help="The number of cores to use. By default all are used.")]
# `check` accepts these two like the other commands do, although they change nothing in it.
IgnoredEffort = Annotated[str, Option(hidden=True)]
IgnoredJobs = Annotated[int | None, Option(hidden=True)]
Paths = Annotated[
    int | None,
    Option(
        help="The number of evaluation paths. More paths give smaller standard errors. By default "
        "the effort sets it."
    ),
]
Inner = Annotated[
    int | None,
    Option(
        help="The number of inner samples of the next state at each date of a path. More samples "
        "give a tighter upper bound. By default the effort sets it."
    ),
]
Steps = Annotated[
    int | None,
    Option(
        help="The most simulator steps that each agent may use in training. By default only the "
        "effort limits the training."
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Simulate on the Dask cluster with this scheduler, such as tcp://127.0.0.1:8786.",
    ),
]
Measure = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="Also report the mean of this quantity at the stop. It names a method of the problem, "
        "or a column of a file or an env. Can be repeated.",
    ),
]
Report = Annotated[Path | None, Option(help="Write a self-contained HTML report to this file.")]
Json = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]


def params_from(assignments: list[str] | None) -> dict[str, Any]:
    """The values of repeated NAME=VALUE options, by name."""
    from stopenv.plugins.parameters import parse_assignment

    return dict(map(parse_assignment, assignments or []))


def names_from(lists: list[str] | None) -> list[str]:
    """The names in a repeated option, each of which may hold several with commas between."""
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
    rights: Annotated[
        int | None,
        Option(help="Allow this many stops instead of one. Each earns the reward of its date."),
    ] = None
    refraction: Annotated[
        int | None,
        Option(help="With --rights, the fewest dates from one stop to the next. The default is 1."),
    ] = None
    at_least: Annotated[
        int | None,
        Option(help="With --rights, the number of stops that must be made. The default is 0."),
    ] = None
    renew: Annotated[
        bool,
        Option(
            "--renew",
            help="Let each stop start a fresh episode, for ever, as when a part is replaced. The "
            "value is then the long-run reward per date, or the total if there is a discount.",
        ),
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
    """The options that `compare` and `evaluate` share."""

    agent_assignments: AgentSet = None
    seed: Seed = 0
    effort: Effort = "medium"
    jobs: Jobs = None
    paths: Paths = None
    measure: Measure = None

    def compare(
        self,
        problem: Problem,
        agents: dict[str, Any],
        steps: int | None = None,
        scheduler: str | None = None,
    ) -> Any:
        return stopenv.compare(
            problem,
            agents,
            seed=self.seed,
            effort=checked_effort(self.effort),
            jobs=self.jobs,
            paths=self.paths,
            steps=steps,
            scheduler=scheduler,
            measures=names_from(self.measure),
        )


def ungrouped(function: Callable[..., Any]) -> Callable[..., Any]:
    """Replace each `Group` argument of `function` by its fields, since Typer has no groups."""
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
    """The agents by distinct labels, each built with its settings from `--agent-set`."""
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
        raise StopEnvError("--delta, --reward-range and --moments need --epsilon. Give that too.")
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
