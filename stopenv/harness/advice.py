"""Why a bracket is wide, or has no width at all, and what would change that."""

from stopenv.harness.allocation import Outlook
from stopenv.harness.evaluator import Evaluator
from stopenv.runtime.estimates import RULED_OUT

_WIDE = 0.01  # of the value
_NOISY = 0.5  # of the variance


def about_the_width(evaluator: Evaluator, adaptive: bool) -> list[str]:
    """An `adaptive` solve chose its own sizes, and warns of any goal that it missed."""
    score = evaluator.scores()[0]
    low, high = score.value.interval[0], (score.upper or score.value).interval[1]
    if evaluator.graph_notes():  # the graph's own note explains this result
        return []
    if evaluator.all_agree():
        return [
            f"All {evaluator.paths:,} paths gave the same figure. That rules out only events with a "
            f"chance over {RULED_OUT / evaluator.paths:.1g}, and the interval allows for a rarer one "
            f"of size {evaluator.unseen():.2g}."
        ]
    if adaptive or score.upper_kind != "observed" or score.regret is None:
        return []
    if high - low <= _WIDE * max(abs(score.value.mean), evaluator.unseen() / 100):
        return []
    if score.regret.mean < (high - low) / 2:
        cause = "the number of paths. Raise --paths, or set --tolerance"
    elif Outlook.of(evaluator).noise_share > _NOISY:
        cause = f"the noise of the inner samples. Raise --inner from {evaluator.inner}"
    else:
        cause = "the fit. Raise --effort, or give the problem `features` that sum its state up"
    return [f"The bracket is wide mostly because of {cause}."]
