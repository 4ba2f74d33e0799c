"""`check`, and its cheap part that runs before every solve."""

from dataclasses import dataclass, field
from typing import Any

from stopenv.environments.making import EnvLike, as_problem
from stopenv.errors import NonconformingError
from stopenv.harness.checks.batches import BatchChecks
from stopenv.harness.checks.revealing import revealed
from stopenv.plugins import blame
from stopenv.problems.simulator import Simulator
from stopenv.runtime.seeds import Seed


@dataclass(frozen=True)
class Conformance:
    """The faults found, each with its remedy. It is true in an `if` where there are none."""

    problems: list[str]
    notes: list[str] = field(default_factory=list)  # findings that cost no more than accuracy

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"FAIL: {problem}" for problem in self.problems] or ["ok: no fault found"]
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, "problems": self.problems} | (
            {"notes": self.notes} if self.notes else {}
        )


def check(env: EnvLike, /, *, seed: int = 0, **params: Any) -> Conformance:
    """Look for the faults that would make results wrong. `params` go to the problem's class."""
    return conformance(env, params, seed)


def conformance(env: EnvLike, params: dict[str, Any], seed: int) -> Conformance:
    stream = Seed.of(seed).child("check")
    try:
        process = Simulator(as_problem(env, params))
    except NonconformingError as error:
        return Conformance([str(error)])
    problems, (faults, notes) = [], process.findings()
    for index, run in enumerate(BatchChecks(process, stream, thorough=True).all()):
        try:
            run()
        except Exception as error:
            problems.append(blame.describe(error) or f"{type(error).__name__}: {error}")
            if not index:
                break
    problems += faults
    if not problems and not process.is_examined and (found := revealed(process, stream)):
        (problems if found[1] else notes).append(found[0])
    notes = [*notes, *process.pace.notes(process.name)]
    return Conformance(list(dict.fromkeys(problems)), notes)


def assert_conforms(env: EnvLike, /, *, seed: int = 0, **params: Any) -> None:
    """Fail with every fault that `check` finds. It is meant for a plugin's own tests."""
    __tracebackhide__ = True
    if not (result := conformance(env, params, seed)):
        raise AssertionError(str(result))


def require_conformance(process: Simulator) -> list[str]:
    """Run the quick checks, raise at the first fault, and return any warning."""
    if process.is_examined:
        return []
    for run in BatchChecks(process, Seed(0).child("check"), thorough=False).all():
        run()
    found = revealed(process, Seed(0).child("check"))
    return [found[0]] if found else []
