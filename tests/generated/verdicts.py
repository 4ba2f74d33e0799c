"""Solves a case, and judges the solution by the oracle."""

import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import stopenv
from generated.oracle import Optimum
from generated.playing import Worth, controller_fault, worths


@dataclass
class Verdict:
    seed: int
    description: str
    optimum: float
    error: float  # a bound on the oracle's own
    deviation: float  # of the rewards
    crash: str | None = None  # or refusal
    interval: tuple | None = None
    side: str | None = None  # where the interval lies if it misses: "above" or "below"
    widths: float = 0.0  # by how many of its own it misses
    warnings: list = field(default_factory=list)
    upper_kind: str | None = None
    gap: float | None = None  # as a share of the optimum
    gap_in_deviations: float | None = None
    lower: float | None = None
    earned: float | None = None  # by the policy, as the oracle finds it
    controller: str | None = None  # how it fails to earn `lower`
    lead: float | None = None  # of the policy over lsm, in deviations
    behind: bool = False
    seconds: float = 0.0  # of the processor

    @property
    def silently_wrong(self):
        return self.widths > 1 and not self.warnings

    @property
    def far_behind(self):
        """Whether it is behind by more than the luck of one fit explains."""
        return self.behind and self.lead < -0.1

    @property
    def faults(self):
        """Each in words. A correct product too has a narrow miss in up to 5% of cases."""
        warned = "with a warning" if self.warnings else "with no warning"
        faults = [
            self.crash,
            self.side
            and f"{self.interval[0]:.8g} to {self.interval[1]:.8g} lies {self.side} "
            f"{self.optimum:.8g} by {self.widths:.2g} widths, {warned}",
            self.controller,
            self.behind and f"behind lsm by {-self.lead:.1%} of the deviation",
        ]
        return [fault for fault in faults if fault]


def judge(case, by_default=False):
    """`by_default` leaves out the effort and the case's own options, so that it may end early."""
    start, seed = time.process_time(), case.seed
    optimum, deviation = Optimum(case.law), case.law.deviation()
    # A state in float32 has a law that differs from the oracle's by its rounding.
    error = optimum.error + 3e-7 * deviation * (case.style.dtype == "float32")
    verdict = Verdict(seed, str(case), optimum.value, error, deviation)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stopenv.StopEnvWarning)
            writing = case.write()
            target = stopenv.make(writing.target)  # so that an env is examined once for two fits
            chosen = options(case, optimum.value, deviation)
            solution = stopenv.solve(
                target, **({"seed": seed, "jobs": 1} if by_default else chosen)
            )
            judge_bracket(verdict, solution)
            agent = _reloaded(solution.agent, case, target) if case.saved else solution.agent
            lsm = stopenv.make_agent("lsm").fit(target, seed=seed, effort="low", jobs=1)
            judge_policy(verdict, solution.lower, *worths([agent, lsm], writing, optimum, seed))
            verdict.controller = verdict.controller or controller_fault(
                agent, writing, optimum, seed
            )
    except Exception as crash:
        verdict.crash = f"{type(crash).__name__}: {crash}"
    verdict.seconds = time.process_time() - start
    return verdict


def options(case, optimum, deviation):
    """The arguments of `solve`. A goal is one that plain sampling meets with few enough paths."""
    law, chosen = case.law, {"seed": case.seed, "effort": "low", "jobs": 1, "terms": case.terms}
    # The variance of a rare event is its size times its mean effect, which is under a deviation.
    rare = abs(event.size) * law.scale if (event := law.rare or law.cliff) else 0
    tolerance = case.precision * law.terms.count * np.sqrt(deviation * (deviation + rare))
    if case.goal == "gap" and 10 * tolerance < abs(optimum):
        return chosen | {"gap": 5 * tolerance / abs(optimum)}
    return chosen | ({"tolerance": tolerance} if case.goal else {})


def _reloaded(agent, case, target):
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder, "generated.policy"))
        # A file holds no code, and these policies need their problem's features or `may_stop`.
        form = case.style.form
        needs_code = form == "history" or (case.law.restricts and form != "env")
        return stopenv.load(path, target if needs_code else None)


def judge_bracket(verdict, solution):
    low, high = verdict.interval = solution.interval
    verdict.warnings, verdict.upper_kind = solution.run.warnings, solution.upper_kind
    if not low <= high + verdict.error:
        verdict.crash = f"the interval runs from {low} to {high}"
    above, below = low - verdict.optimum, verdict.optimum - high
    if (distance := max(above, below) - verdict.error) > 0:
        verdict.side = "above" if above > below else "below"
        verdict.widths = distance / max(high - low, verdict.error)
    if solution.upper:
        gap = solution.upper.mean - solution.lower.mean
        verdict.gap_in_deviations = gap / verdict.deviation
        verdict.gap = gap / abs(verdict.optimum) if abs(verdict.optimum) > verdict.error else None


def judge_policy(verdict, lower, own, lsm):
    """`own` and `lsm` are what the two policies are worth, and `lower` is the claim for `own`."""
    verdict.lower, verdict.earned = lower.mean, own.mean
    # The 95% interval is stretched to about five standard errors.
    slack = 5 * own.stderr + 1e-3 * verdict.deviation + verdict.error
    low, high = (lower.mean + 2.5 * (end - lower.mean) for end in lower.interval)
    # Sampled paths may miss a rare mistake, so only an exact value shows that `lower` is too low.
    if own.mean < low - slack or (len(own.samples) == 1 and own.mean > high + slack):
        verdict.controller = f"the policy earns {own.mean:.8g}, but lower is {lower}"
    lead = Worth(own.samples - lsm.samples)
    verdict.lead = lead.mean / verdict.deviation
    verdict.behind = bool(-lead.mean > max(3 * lead.stderr, 0.005 * verdict.deviation))
