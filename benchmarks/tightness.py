"""Brackets beside published values. Arguments: `default` or `high`, then words to filter by."""

from itertools import product

from common import ARGUMENTS, ROOT, command, estimate, size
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
    *MAX_CALLS,
    *(f"MaxCall-v0 assets={assets}" for assets in (20, 50, 100, 500)),
    *(
        f"Bermudan-v0 spot={spot} volatility={volatility} maturity={years} horizon={50 * years}"
        for spot, volatility, years in product((36, 40, 44), (0.2, 0.4), (1, 2))
    ),
    *(f"FractionalBrownian-v0 hurst={hurst}" for hurst in (0.1, 0.3, 0.7, 0.9)),
    *(f"MaxCall-v0 assets={assets} barrier=170 dividend=0 horizon=54" for assets in (4, 8, 16)),
    "MaxCall-v0 volatility=[0.08,0.16,0.24,0.32,0.4]",
    "MaxCall-v0 correlation=0.5 spot=[80,90,100,110,120] horizon=18",
    "Robbins-v0 draws=30",
    "Robbins-v0 draws=100",
    "RoughBergomi-v0",
    "Seizure-v0",
    f"{OWN}:Waves",
    f"{OWN}:FiveAssetCall",
]


def known_value(problem: str, result: dict) -> tuple[str, bool]:
    """The known value, and whether the bracket meets it within three standard errors."""
    known = result["known"] or {}
    if problem.startswith(OWN):
        from stopenv.plugins.addresses import load

        exact = getattr(load(problem)(), "exact", None)
        known = (
            dict.fromkeys(("low", "high"), exact()) if exact else {"low": 26.138, "high": 26.174}
        )
    if not known:
        return "", True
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
                bounds = (
                    estimate(result["lower"]),
                    estimate(result["upper"]),
                    f"{result['gap']:.3%}",
                )
                row(
                    problem.removeprefix(f"{OWN}:").replace("-v0", ""),
                    *bounds,
                    f"{seconds:.0f}",
                    f"{memory:.1f}",
                    *known_value(problem, result),
                )
