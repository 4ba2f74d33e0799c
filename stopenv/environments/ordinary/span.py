"""How long the episodes of an env last."""

from collections import Counter
from dataclasses import dataclass
from numbers import Integral

from stopenv.core.budget.sizes import FEWEST_IN_HASTE
from stopenv.environments import wrappers
from stopenv.environments.ordinary.findings import SET_HORIZON
from stopenv.environments.ordinary.survey import ENOUGH, SHORT, Ending, Survey
from stopenv.problems.episodic import ENDED
from stopenv.runtime import limits

_LENGTHS_SHARE = 0.1  # the share of a time limit that the sample of lengths may take
_CAUTION = 1.5  # with too few episodes, the horizon is this many times the longest
_LONGEST_CHOICE = 512  # the most dates that are examined when a horizon is chosen
_FEWEST_STEPS = 300  # an episode with no stated horizon is followed for at least this long
_LENGTHS = (4, 2_000)  # the fewest and the most episodes whose lengths are sampled
# The longest length is taken as the env's own limit if this many episodes have it, and at least one
# in this many.
_FEWEST_TIES, _EPISODES_PER_TIE = 3, 200


@dataclass(frozen=True)
class Span:
    """What is known about the horizon before copies are checked.

    If `most` is None, `horizon` is final. Otherwise it is a short one for the checks, and the real
    one is chosen later, up to `most`. If there is no time for that, it is `usual`, the date by
    which real episodes ended.
    """

    horizon: int
    note: str | None = None
    most: int | None = None
    usual: int = 0


def find_span(survey: Survey, given: int | None) -> Span:
    """The horizon that is given or stated, or else what real episodes show of it."""
    layers = survey.driver.layers
    cuts = [cut for cut in map(wrappers.time_limit, layers) if cut is not None]
    own = getattr(layers[-1], "horizon", None)
    if given is None and isinstance(own, Integral) and not isinstance(own, bool):
        given = int(own)
    if given is not None:
        cuts.append(limits.whole("horizon", given, 0, 10**18))
    if cuts:
        return Span(limits.whole("horizon", min(cuts), 0, limits.HORIZON))
    return _span_of_episodes(survey)


def _span_of_episodes(survey: Survey) -> Span:
    """Return the span of an env with no horizon. It takes `ENOUGH` episodes to show a last date."""
    unstated = f"{survey.driver.name} has no `horizon` attribute or time limit."
    most = survey.within_reach(survey.affordable(0, _FEWEST_STEPS, limits.HORIZON))
    lengths, failures = _lengths(survey, most)
    n, (longest, ties) = len(lengths), max(Counter(lengths).items())
    if failures and min(lengths) < _LONGEST_CHOICE:
        if not longest or ties < len(failures) or len(failures) < 2:
            raise failures[0]
        why = f"continuing from there raises {type(failures[0]).__name__}"
        return Span(longest, f"{unstated} The horizon is {longest}, since {why}.")
    if _leave_the_end_open(lengths, most):
        ends = max([length for length in lengths if length < most], default=0)
        return Span(SHORT, most=min(max(longest, SHORT), _LONGEST_CHOICE), usual=max(ends, SHORT))
    if n < ENOUGH:
        survey.limit.cut_short("the sample of episodes that sets the horizon")
        horizon = min(max(int(_CAUTION * longest), SHORT), limits.HORIZON)
        return Span(
            horizon,
            f"{unstated} The longest of {n} real episodes ended at date {longest}, but so few "
            f"may miss longer ones. The results are for a horizon of {horizon}. {SET_HORIZON}",
        )
    if ties >= max(_FEWEST_TIES, n / _EPISODES_PER_TIE) and not failures:
        longest -= survey.ending_at(longest - 1) == Ending(always_ends=True)
        found = f"Its episodes end by date {longest}, judging from {n:,} real ones."
        return Span(longest, f"{unstated} {found} That date is the horizon.")
    if longest <= SHORT:
        return Span(
            longest,
            f"{unstated} {n:,} real episodes all ended by date {longest}, so the policy stops "
            "there, and the results are for that horizon.",
        )
    return Span(SHORT, most=min(longest, _LONGEST_CHOICE), usual=longest)


def _lengths(survey: Survey, most: int) -> tuple[list[int], list[Exception]]:
    """The lengths, up to `most`, of episodes that never stop, and what any of them raised."""
    lengths, failures, steps = list[int](), list[Exception](), 0
    for _ in survey.limit.some(range(_LENGTHS[1]), _LENGTHS_SHARE, FEWEST_IN_HASTE):
        record = survey.driver.times.timer()
        rows, failure = survey.wait(None, most, forgiving=True)
        record(len(rows) - 1, bool(rows[-1][ENDED] or failure))
        lengths.append(len(rows) - 1)
        failures += [failure] if failure else []
        steps += lengths[-1]
        if len(lengths) >= survey.affordable(steps // len(lengths), *_LENGTHS) and (
            len(lengths) >= ENOUGH or _leave_the_end_open(lengths, most)
        ):
            break
    return lengths, failures


def _leave_the_end_open(lengths: list[int], most: int) -> bool:
    """Whether these lengths already rule out a usable date by which all episodes end."""
    longest = max(lengths)
    return longest >= most or (longest >= _LONGEST_CHOICE and lengths.count(longest) < _FEWEST_TIES)
