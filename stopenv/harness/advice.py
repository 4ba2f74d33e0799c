"""Notes and warnings that say why a bracket is as wide as it is, and what would narrow it."""

import math

from stopenv.core.budget.forecast import Forecast
from stopenv.core.budget.goal import ENOUGH, Goal
from stopenv.core.budget.sizes import FEWEST
from stopenv.harness.bracket import FittedBracket
from stopenv.runtime.estimates import RULED_OUT

_WIDE = 0.01  # an interval wider than this share of the value gets a note on its cause
_NEAR_ZERO = 0.01  # a value under this share of the rewards' standard deviation counts as near 0
_NOISY = 0.5  # the inner samples are named as the cause if they make this share of the variance
ENDED_EARLY = (
    f"The run ended early, since the 95% interval is already within {ENOUGH.share:.2%} of the "
    "value. For a narrower one, set `effort` or `gap`."
)


def about_the_width(bracket: FittedBracket, adaptive: bool) -> list[str]:
    """A note on the main cause of a wide bracket.

    An `adaptive` solve gets none, since it chose its own sizes and warns of any goal that it
    missed.
    """
    if bracket.graph_notes():  # the graph's own note explains this result
        return []
    if bracket.all_agree():
        return [
            f"All {bracket.paths:,} paths gave the same figure. That rules out only events with a "
            f"probability over {RULED_OUT / bracket.paths:.1g}, so the interval is widened to "
            f"allow for a rarer one that changes the reward by {bracket.unseen():.2g}."
        ]
    if adaptive or not bracket.process.hides_nothing:
        return []
    if bracket.width() <= _WIDE * max(abs(bracket.lower.mean), bracket.unseen() / 100):
        return []
    if _unused_limit(bracket) > bracket.gap() / 2 > bracket.width() / 4:
        cause = (
            "the room that the policy leaves under the limit. A higher `effort` (--effort) may use "
            "more of it, but some may be open only to a policy that randomises by drawing lots"
        )
    elif bracket.gap() < bracket.width() / 2:
        cause = "the number of paths. Raise `paths` (--paths), or set `tolerance` (--tolerance)"
    elif Forecast.of(bracket, Goal()).noise_share > _NOISY:
        cause = f"the noise of the inner samples. Raise `inner` (--inner) from {bracket.inner}"
    else:
        cause = (
            "the fit of the continuation value. Raise `effort` (--effort), or give the problem "
            "`features` that summarise its state"
        )
    return [f"The bracket is wide mostly because of {cause}."]


def _unused_limit(bracket: FittedBracket) -> float:
    """The value that the policy gives up by keeping its measure under the limit, and not at it."""
    prices = bracket.process.graph.prices
    if not prices.limit:
        return 0.0
    room = prices.limit.most - bracket.scores()[0].measures[prices.limit.name].mean
    return prices.fine * room / bracket.mean_length()


def about_the_time_limit(bracket: FittedBracket) -> str:
    """A note that the run cannot be repeated, with the nearest options that can."""
    start = (
        "Under a time limit the clock sets the sample sizes, so a seed does not fix the numbers."
    )
    plain = bracket.process.plain
    if plain.workload.episodes or plain.pace.limit.cuts or not bracket.stderr():
        return f"{start} For a run that can be repeated, leave the limit out."
    return (
        f"{start} The nearest run that can be repeated has tolerance={bracket.stderr():.2g} "
        f"(--tolerance {bracket.stderr():.2g}) in place of the limit."
    )


def about_few_paths(bracket: FittedBracket) -> list[str]:
    """A warning, if a time limit left an ordinary env fewer paths than any other run scores."""
    if not bracket.process.plain.pace.limit or bracket.paths >= FEWEST:
        return []
    return [
        f"The time limit left only {bracket.paths} episodes to score. The interval allows for so "
        "few, but not for a kind of episode that they all missed, which may be as common as "
        f"{1 - math.exp(-RULED_OUT / bracket.paths):.0%}. Raise the limit."
    ]


def about_missed_goals(goal: Goal, bracket: FittedBracket, cause: str | None) -> list[str]:
    """A warning for each goal that was not met. `cause` says what ended the work, if known."""
    messages, score = [], bracket.scores()[0]
    if goal.tolerance and bracket.stderr() > goal.tolerance:
        messages.append(
            f"{cause or 'Time ran out'} at a standard error of {bracket.stderr():.2g}, which is "
            f"over the tolerance of {goal.tolerance:g}."
        )
    if not goal.share or goal.is_narrow(bracket):
        return messages
    value = abs(score.value.mean)
    is_near_zero = score.value.covers(0) or value < _NEAR_ZERO * bracket.unseen()
    if not bracket.process.hides_nothing:
        cause = "This problem has no tight upper bound; `stopenv check` tells why"
    elif cause is None and (bracket.gap() < goal.share * value or is_near_zero):
        cause = (
            "Enough paths would take too long, as is usual for a value near 0. Set `tolerance` "
            "instead, which is in the units of the reward"
        )
    elif cause is None:
        cause = (
            f"The bounds alone are {100 * bracket.gap() / value:.2g}% apart, and larger fits and "
            "more terms of the series no longer pay for their time. Give the problem `features` "
            "that summarise its state"
        )
    share = bracket.width() / value if value else math.inf
    return [
        *messages,
        f"A gap of {goal.share:g} ({100 * goal.share:g}%) is out of reach: the interval is "
        f"{100 * share:.3g}% of the value. {cause}.",
    ]
