"""Notes and warnings on the results of a problem that goes on for ever, or limits a measure."""

from stopenv.core.graph import DecisionGraph
from stopenv.core.prices import Limit
from stopenv.problems.simulator import Simulator
from stopenv.runtime.estimates import Estimate

_NOTICED = 0.001  # a note is given if a larger share of the episodes outlasts the window
_FORCED = 0.01  # the same share, where a horizon that the user did not set forces a stop
_ERRORS = 3.0  # the standard errors by which a measure may exceed its limit without a warning
_EVENTS = 30  # the events that a limit must allow among the scored paths to get a good price
_NEVER = 0.9  # if this share of the cycles outlasts the window, renewing may never pay


def notes(plain: Simulator) -> list[str]:
    """Notes that say what the values mean under renewal, or with no horizon."""
    found = []
    if plain.prices.renews:
        meaning = "discounted total" if plain.is_discounted else "long-run mean reward per date"
        found.append(f"Each stop starts a fresh episode, and values are the {meaning}.")
    if plain.is_endless and not plain.fading:
        discount = "a discount too weak to use" if plain.is_discounted else "no discount"
        found.append(
            f"{plain.name} has no horizon and {discount}, so the bounds are for a horizon of "
            f"{plain.horizon:,}, which was found by doubling. The policy applies at every date."
        )
    return found


def about_late_episodes(
    graph: DecisionGraph, is_cut: bool, shares: dict[str, float]
) -> tuple[list[str], list[str]]:
    """Notes and warnings, given the share of each agent's episodes that reached the horizon.

    `is_cut` says whether the scores end at a horizon that is not the problem's own.
    """
    if not graph.is_one_stop or not (graph.is_endless or (is_cut and graph.prices.renews)):
        return [], []
    least = _FORCED if is_cut else _NOTICED
    if not (listed := ", ".join(f"{s:.1%} for {name}" for name, s in shares.items() if s > least)):
        return [], []
    episodes = "cycles" if graph.prices.renews else "episodes"
    start = f"Some {episodes} were still running at date {graph.horizon:,} ({listed})."
    if graph.is_endless and graph.prices.renews and min(shares.values()) > _NEVER:
        start += " It may be best never to renew, and the upper bound does not cover that policy."
    if not is_cut:
        rest = "Values count all later dates, but stop dates and measures are cut off there."
        return [f"{start} {rest}"], []
    message = f"{start} The horizon forced a stop there, so a later `horizon` may earn more."
    return ([], [message]) if min(shares.values()) > least else ([message], [])


def about_the_limit(limit: Limit | None, measures: dict[str, Estimate]) -> list[str]:
    """A warning, if the scored paths show that the policy does not keep the limit."""
    if not limit:
        return []
    found = measures[limit.name]
    if found.mean - _ERRORS * found.stderr <= limit.most + 1e-9 * abs(limit.most):
        return []
    return [
        f"The policy does not keep the limit on the scored paths: the mean of {limit.name} is "
        f"{found}, which is over {limit.most:g}. Its value is therefore not a lower bound. Raise "
        "`effort`, or lower the limit."
    ]


def about_a_rare_measure(
    limit: Limit | None, measures: dict[str, Estimate], paths: int
) -> list[str]:
    """A note, if the limit allows so few events that the search can hardly have seen any."""
    if not limit or limit.most <= 0 or (found := measures[limit.name]).mean < 0:
        return []
    size = paths * found.stderr**2 / found.mean if found.mean else 1.0  # of one event
    if paths * limit.most >= _EVENTS * size:
        return []
    return [
        f"The limit on {limit.name} allows too few events among these paths for the policy to be "
        "tuned to it. Its price is rough, and both bounds may be far from the optimum. Raise "
        "`effort`, or for a log give more episodes."
    ]
