"""Whether two agents are tied, or there are only too few episodes to tell them apart."""

from stopenv.runtime.estimates import RULED_OUT

_NEGLIGIBLE = 0.01  # of the standard deviation of one episode's reward


def lacks_episodes(
    interval: tuple[float, float], deviation: float, episodes: int, is_random: bool
) -> bool:
    """Whether the 95% `interval` of a difference holds both 0 and differences that would matter.

    What matters is judged against the rewards' standard `deviation`, which does not change if a
    constant is added to them. Agents that acted alike on a few random episodes may still differ on
    the next. So a tie also needs enough episodes to rule out a difference of one deviation on more
    than a negligible share of them.
    """
    low, high = interval
    if not low <= 0 <= high:
        return False
    is_wide = max(-low, high) > _NEGLIGIBLE * deviation
    return is_wide or (is_random and RULED_OUT / episodes > _NEGLIGIBLE)
