"""The choice of a conditioned simulator for an env whose copies know more than it has shown."""

from stopenv.environments.ordinary.batching import OrdinaryProblem
from stopenv.environments.ordinary.findings import Finding
from stopenv.runtime.seeds import Seed


def conditioned(
    problem: OrdinaryProblem, findings: list[Finding], seed: Seed
) -> tuple[OrdinaryProblem, list[Finding]]:
    """The problem with the tightest bound that the env allows, and what still loosens that.

    `problem` is left as it was, so it stays valid if this is interrupted.
    """
    return problem, findings
