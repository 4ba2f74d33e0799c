"""What keeps an env from the tightest bound."""

from typing import NamedTuple

from stopenv.core.process import UpperKind

_COSTS = {
    "informed": "The upper bound is for someone who knows what is hidden, so it may lie far above "
    "the optimum",
    "hindsight": "The upper bound is for someone who sees the whole episode in advance, so it may "
    "lie far above the optimum",
    None: "There is no upper bound",
}


class Finding(NamedTuple):
    cause: str
    remedy: str


KEEP_A_BELIEF = "keep the belief about it in its place, and draw from that belief when needed"
TIME_IS_SHORT = Finding("the time limit is short for so slow an env", "raise the limit")


def described(kind: UpperKind, findings: list[Finding]) -> tuple[list[str], list[str]]:
    """A fault for each finding, and one note that sums them up if there are any."""
    if not findings:
        return [], []
    cost, causes = _COSTS.get(kind, ""), " and ".join(finding.cause for finding in findings)
    faults = [f"{capital(f.cause)}. {cost}. To mend it, {f.remedy}." for f in findings]
    return faults, [f"{cost}, because {causes}; for a tight one, {findings[0].remedy}."]


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
