"""What the figures of a problem that goes on for ever, or has a limit, stand for."""

from stopenv.core.graph import DecisionGraph
from stopenv.core.prices import Limit
from stopenv.problems.simulator import Simulator
from stopenv.runtime.estimates import Estimate

_NOTICED = 0.001  # the share of episodes that may outlast the window unremarked
_FORCED = 0.01  # the share past which a horizon that was chosen for the user has surely cost
_ERRORS = 3.0  # by which a scored measure may pass its limit before a warning
_EVENTS = 30  # that a limit must allow among the scored paths for a search to place it
_NEVER = 0.9  # the share of cycles that outlast the window if renewing does not pay


def notes(plain: Simulator) -> list[str]:
    found = []
    if plain.prices.renews:
        meaning = "discounted total" if plain.is_discounted else "long-run reward for each date"
        found.append(f"Each stop starts a fresh episode, and values are the {meaning}.")
    if plain.is_endless and not plain.fading:
        weak = " that is strong enough to follow" * plain.is_discounted
        found.append(
            f"{plain.name} has no horizon and no discount{weak}. Doubling chose a horizon of "
            f"{plain.horizon:,}, and the bounds are for that one. The rule holds at every date."
        )
    return found


def about_late_episodes(
    graph: DecisionGraph, is_cut: bool, shares: dict[str, float]
) -> tuple[list[str], list[str]]:
    """Notes and warnings, given the share of each agent's episodes that reached the horizon.

    It `is_cut` if scores end at a horizon which is not the problem's own.
    """
    if not graph.is_one_stop or not (graph.is_endless or (is_cut and graph.prices.renews)):
        return [], []
    least = _FORCED if is_cut else _NOTICED
    if not (listed := ", ".join(f"{s:.1%} for {name}" for name, s in shares.items() if s > least)):
        return [], []
    start = f"Some episodes were still running at date {graph.horizon:,} ({listed})."
    if graph.is_endless and graph.prices.renews and min(shares.values()) > _NEVER:
        start += " It may be best never to renew, and then there is no cycle to bound the rate by."
    if not is_cut:
        return [f"{start} Values count all later dates; stop dates and measures end there."], []
    message = f"{start} The horizon forced a stop there, and a later one may give a better value."
    return ([], [message]) if min(shares.values()) > least else ([message], [])


def about_the_limit(limit: Limit | None, measures: dict[str, Estimate]) -> list[str]:
    """A warning, if the scored paths show that the policy does not keep the limit."""
    if not limit:
        return []
    found = measures[limit.name]
    if found.mean - _ERRORS * found.stderr <= limit.most + 1e-9 * abs(limit.most):
        return []
    return [
        f"The policy does not keep the limit on the scored paths: {limit.name} is {found}, over "
        f"{limit.most:g}. Its value is then no lower bound. Raise the effort, or lower the limit."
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
        f"The limit on {limit.name} allows too few events among these paths to be placed well, so "
        "the price is rough and both bounds may be far from the optimum. Raise the effort."
    ]
