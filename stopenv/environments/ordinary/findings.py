"""The reasons why an env cannot get the tightest upper bound, and the wording of advice."""

from typing import NamedTuple, TypeAlias

from stopenv.core.process import UpperKind
from stopenv.environments.ordinary.batching import OrdinaryProblem

# How to override what the examination finds, from Python and from the command line.
SET_HORIZON = "To set another, use stopenv.make(env, horizon=N) or --horizon N."
SET_CYCLE_HORIZON = (
    "To set another horizon, use stopenv.make(env, renew=True, horizon=N) or --horizon N."
)

_LOOSE = "The upper bound may lie far above the optimum"
_WHOSE = {
    "informed": " The bound is for an agent that knows what is hidden.",
    "hindsight": " The bound is for an agent that sees the whole episode in advance.",
}


class Finding(NamedTuple):
    """One reason for a loose or missing bound, and the cure. Both are clauses of a sentence."""

    cause: str
    remedy: str
    links_episodes: bool = False  # whether the cause is that an episode affects the next


Examined: TypeAlias = tuple[OrdinaryProblem, list[Finding]]  # a problem, and what loosens its bound

KEEP_A_BELIEF = (
    "have the env store the posterior of the hidden variable in place of its true value, and "
    "sample from that posterior in `step`"
)
TIME_IS_SHORT = Finding("the time limit is too short for an env this slow", "raise the time limit")


def described(kind: UpperKind, findings: list[Finding]) -> tuple[list[str], list[str]]:
    """Return a fault for each finding, for `check`, and a note that sums them up, for results."""
    if not findings:
        return [], []
    effect, whose = _LOOSE if kind else "There is no upper bound", _WHOSE.get(kind or "", "")
    faults = [f"{capital(f.cause)}. {effect}.{whose} To fix this, {f.remedy}." for f in findings]
    causes = " and ".join(finding.cause for finding in findings)
    return faults, [f"{effect}, because {causes}.{whose} For a tight bound, {findings[0].remedy}."]


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
