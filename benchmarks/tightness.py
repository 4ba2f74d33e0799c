"""Brackets beside published values. Arguments: `default` or `high`, then words to filter by."""

from common import ARGUMENTS, ROOT, command, estimate, percent, size
from stored import table

OWN = f"{ROOT}/tests/user_problems.py"
MAX_CALLS = [f"MaxCall-v0 assets={d} spot={spot}" for d in (2, 5) for spot in (90, 100, 110)]
USERS = ("FiveAssetCall", "Machine", "Burglar", "HiddenDirection", "Parking", "Target")
OTHERS = "Bermudan Offers FractionalBrownian Secretary BestChoice Robbins RoughBergomi Heston Asian"
DEFAULT = [
    *MAX_CALLS,
    *(f"{name}-v0" for name in (*OTHERS.split(), "Swaption", "ChangePoint", "Statins", "Seizure")),
    *(f"{OWN}:{name}" for name in USERS),
]
HIGH = [
    *(f"MaxCall-v0 assets={assets} spot=100" for assets in (2, 5, 50, 100, 500)),
    "MaxCall-v0 assets=8 barrier=170 dividend=0 horizon=54",
    "Bermudan-v0 spot=44 volatility=0.4 maturity=2 horizon=100",
    *(f"FractionalBrownian-v0 hurst={hurst}" for hurst in (0.3, 0.7, 0.9)),
    "RoughBergomi-v0",
    "Robbins-v0 draws=100",
    f"{OWN}:Waves",
]


def known_value(problem: str, result: dict) -> tuple[str, bool | str]:
    """The known value, and whether the bracket meets it within three standard errors."""
    known = result["known"] or {}
    if problem.startswith(OWN):
        from stopenv.plugins.addresses import load

        exact = getattr(load(problem)(), "exact", None)
        known = (
            dict.fromkeys(("low", "high"), exact()) if exact else {"low": 26.138, "high": 26.174}
        )
    if not known:
        return "", ""
    low, high = known["low"], known["high"]
    text = f"{low:.7g}" + ("" if high == low else " or more" if high is None else f" to {high:.7g}")
    rounding = (
        0.5 * 10.0 ** -len(f"{low:.7f}".rstrip("0").partition(".")[2])
        if result["known"]
        else 1e-12 * abs(low)
    )
    bottom = result["lower"]["mean"] - 3 * result["lower"]["stderr"] - rounding
    top = result["upper"]["mean"] + 3 * result["upper"]["stderr"] + rounding
    return text, bool(top >= low and (high is None or bottom <= high))


if __name__ == "__main__":
    rows, effort = (HIGH, "high") if ARGUMENTS[:1] == ["high"] else (DEFAULT, "medium")
    words = size(ARGUMENTS[1:], ["Robbins", "Parking"])
    with table(
        f"{effort}-effort",
        "problem | lower | upper | gap | seconds | GB | known | agrees",
        is_whole=not words,
    ) as row:
        for problem in rows:
            if not words or any(word in problem for word in words):
                result, seconds, memory = command(
                    f"solve {problem.replace(' ', ' --set ')} --effort {size(effort, 'low')}"
                )
                bounds = estimate(result["lower"]), estimate(result["upper"])
                row(
                    problem.removeprefix(f"{OWN}:").replace("-v0", ""),
                    *bounds,
                    percent(result["gap"]),
                    f"{seconds:.0f}",
                    f"{memory:.1f}",
                    *known_value(problem, result),
                )
