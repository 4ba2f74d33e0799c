"""`check` and `assert_conforms`, and the quick checks that run before every solve."""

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
    """The result of `check`: the faults that were found in a problem.

    It is true in an `if` when there are no faults, and it prints as a list of the findings.

    Parameters
    ----------
    problems : list of str
        The faults.
    notes : list of str, optional
        The other findings.

    Attributes
    ----------
    problems : list of str
        One message for each fault that would make results wrong, with its remedy.
    notes : list of str
        Findings that are not faults, such as the reason why an upper bound will be loose.
    ok : bool
        Whether no fault was found.
    """

    problems: list[str]
    notes: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether no fault was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"FAIL: {problem}" for problem in self.problems] or ["ok: no fault found"]
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def to_dict(self) -> dict[str, Any]:
        """Return the findings as plain data for JSON.

        Returns
        -------
        dict
            The keys are `"ok"`, `"problems"` and, if there are any, `"notes"`.
        """
        return {"ok": self.ok, "problems": self.problems} | (
            {"notes": self.notes} if self.notes else {}
        )


def check(env: EnvLike, /, *, seed: int = 0, **params: Any) -> Conformance:
    """Look for faults in a problem that would make its results wrong.

    It looks for wrong shapes, NaN, randomness that bypasses `rng`, unsafe changes in place, paths
    that share a draw or depend on each other, a future that is drawn in advance, and inner samples
    whose distribution differs from that of real steps. For an ordinary env it also tells which kind
    of upper bound is possible, and why.

    `solve`, `compare` and `expand` first run the same checks on smaller samples. Several checks are
    statistical, so a rare or slight fault can pass.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem: a registered id, `"file.py:Name"`, `"package.module:Name"`, a `Problem` or an
        env, or the class of either.
    seed : int, default 0
        The seed of the random draws in the checks, 0 or more.
    **params
        Parameters of the problem, as for `make`.

    Returns
    -------
    Conformance
        The faults, each with its remedy, and any notes.

    Raises
    ------
    StopEnvError
        If `env` names no problem, or `seed` or a parameter is invalid.

    Examples
    --------
    >>> print(stopenv.check("Offers-v0", draws=5))
    ok: no fault found

    In this problem, all the paths of a batch share one draw:

    >>> class Walk(stopenv.Problem):
    ...     horizon = 3
    ...
    ...     def initial(self, n, rng):
    ...         return np.zeros(n)
    ...
    ...     def advance(self, t, state, rng):
    ...         return state + rng.normal()
    ...
    ...     def reward(self, t, state):
    ...         return state
    >>> print(stopenv.check(Walk))
    FAIL: In Walk.advance, the paths of a batch share a draw...
    """
    return conformance(env, params, seed)


def conformance(env: EnvLike, params: dict[str, Any], seed: int) -> Conformance:
    """`check`, with the parameters in a dict, so that a problem may have one called `seed`."""
    stream = Seed.of(seed).child("check")
    try:
        process = Simulator(as_problem(env, params))
    except NonconformingError as error:
        return Conformance([str(error)])
    problems, (faults, notes) = [], process.findings()
    for index, run in enumerate(BatchChecks(process, stream, thorough=True).all()):
        try:
            with blame.hinting():
                run()
        except Exception as error:
            problems.append(blame.describe(error) or f"{type(error).__name__}: {error}")
            if not index:  # the other checks mean nothing if the shapes are wrong
                break
    problems += faults
    if not problems and not process.is_examined and (leak := revealed(process, stream)):
        (problems if leak.is_fixed else notes).append(leak.message)
    notes = [*notes, *process.pace.notes(process.name)]
    return Conformance(list(dict.fromkeys(problems)), notes)


def assert_conforms(env: EnvLike, /, *, seed: int = 0, **params: Any) -> None:
    """Fail a test if `check` finds any fault in a problem.

    Call it from your own test suite.

    Parameters
    ----------
    env : str, Path, class, Problem or gymnasium.Env
        The problem: a registered id, `"file.py:Name"`, `"package.module:Name"`, a `Problem` or an
        env, or the class of either.
    seed : int, default 0
        The seed of the random draws in the checks, 0 or more.
    **params
        Parameters of the problem, as for `make`.

    Raises
    ------
    AssertionError
        If the problem has a fault. The message lists every fault that was found.
    StopEnvError
        If `env` names no problem, or `seed` or a parameter is invalid.

    Examples
    --------
    >>> stopenv.assert_conforms("Offers-v0", draws=5)
    """
    __tracebackhide__ = True
    if not (result := conformance(env, params, seed)):
        raise AssertionError(str(result))


def require_conformance(process: Simulator) -> list[str]:
    """Run the quick checks, raise at the first fault, and return any warning."""
    if process.is_examined:
        return []
    for run in BatchChecks(process, Seed(0).child("check"), thorough=False).all():
        run()
    leak = revealed(process, Seed(0).child("check"))
    return [leak.message] if leak else []
