"""`check`, and its cheap part that runs before every solve."""

from dataclasses import dataclass
from typing import Any

from stopenv import failures
from stopenv.checks.batches import BatchChecks
from stopenv.errors import NonconformingError
from stopenv.resolve import EnvLike, as_problem
from stopenv.seeds import Seed
from stopenv.simulator import Simulator


@dataclass(frozen=True)
class Conformance:
    """The faults found, each with its remedy. True in an `if` where there are none."""

    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "\n".join(f"FAIL: {problem}" for problem in self.problems) or "ok: no fault found"

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "problems": self.problems}


def check(env: EnvLike, /, *, seed: int = 0, **params: Any) -> Conformance:
    """Look for the faults that would make results wrong. `params` go to the problem's class."""
    return conformance(env, params, seed)


def conformance(env: EnvLike, params: dict[str, Any], seed: int) -> Conformance:
    stream = Seed.of(seed).child("check")
    try:
        simulator = Simulator(as_problem(env, params))
    except NonconformingError as error:
        return Conformance([str(error)])
    problems = []
    for index, run in enumerate(BatchChecks(simulator, stream, thorough=True).all()):
        try:
            run()
        except Exception as error:
            problems.append(failures.describe(error) or f"{type(error).__name__}: {error}")
            if not index:
                break
    return Conformance(list(dict.fromkeys(problems)))


def assert_conforms(env: EnvLike, /, *, seed: int = 0, **params: Any) -> None:
    """For a plugin's own tests: fails with every fault that `check` finds."""
    __tracebackhide__ = True
    if not (result := conformance(env, params, seed)):
        raise AssertionError(str(result))


def require_conformance(simulator: Simulator) -> None:
    for run in BatchChecks(simulator, Seed(0).child("check"), thorough=False).all():
        run()
