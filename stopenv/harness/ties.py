"""Whether two agents that the episodes cannot tell apart are truly as good as each other."""

from stopenv.runtime.estimates import RULED_OUT

_NEGLIGIBLE = 0.01  # of the standard deviation of one episode's reward


def lacks_episodes(
    interval: tuple[float, float], deviation: float, episodes: int, is_random: bool
) -> bool:
    """Whether a difference's 95% `interval` holds both 0 and differences that would matter.

    Those are judged against the rewards' `deviation`, which a constant in the rewards leaves alone.
    Agents that acted alike on a few random episodes may yet differ on the next. So a tie also needs
    enough episodes to rule out a difference of one deviation on more than a negligible share.
    """
    low, high = interval
    if not low <= 0 <= high:
        return False
    is_wide = max(-low, high) > _NEGLIGIBLE * deviation
    return is_wide or (is_random and RULED_OUT / episodes > _NEGLIGIBLE)
