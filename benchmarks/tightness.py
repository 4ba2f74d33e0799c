"""Brackets beside published values. Arguments: `default` or `high`, then words to filter by."""

from collections.abc import Callable, Iterator

from common import ARGUMENTS, ROOT, command, estimate, header, row, size

# A row: the problem, the target in words, and whether a result meets it.
Row = tuple[str, str, Callable[[dict], bool]]
OWN = f"{ROOT}/tests/user_problems.py"


def gap(most: float, problem: str) -> Row:
    return problem, f"gap {100 * most:g}%", lambda result: result["gap"] <= most


def max_calls(most: float) -> Iterator[Row]:
    for assets in (2, 5):
        for spot in (90, 100, 110):
            yield gap(most, f"MaxCall-v0 assets={assets} spot={spot}")


def default() -> Iterator[Row]:
    yield from max_calls(0.004)
    yield gap(0.004, "Bermudan-v0")
    yield gap(0.003, "Offers-v0")
    yield gap(0.008, f"{OWN}:FiveAssetCall")
    for name in ("Machine", "Burglar", "HiddenDirection", "Parking", "Target"):
        yield gap(0.01, f"{OWN}:{name}")
    yield gap(0.03, "FractionalBrownian-v0")
    classical, markets = ("Secretary", "BestChoice", "Robbins"), ("Heston", "Asian", "Swaption")
    for name in (*classical, "RoughBergomi", *markets, "ChangePoint", "Statins", "Seizure"):
        yield gap(0.02, f"{name}-v0")


def high() -> Iterator[Row]:
    yield from max_calls(0.001)
    for assets, low, up in (
        (20, 51.571, 51.765),
        (50, 69.582, 69.889),
        (100, 83.380, 83.787),
        (500, 116.235, 116.616),
    ):
        yield (
            f"MaxCall-v0 assets={assets}",
            f"over {low}, gap {(up - low) / low:.2%}",
            lambda r, low=low, up=up: r["lower"]["mean"] > low and r["gap"] < (up - low) / low,
        )
    for spot in (36, 40, 44):
        for volatility in (0.2, 0.4):
            for years in (1, 2):
                yield gap(
                    0.001,
                    f"Bermudan-v0 spot={spot} volatility={volatility} maturity={years} "
                    f"horizon={50 * years}",
                )
    for hurst, low in ((0.1, 1.048), (0.3, 0.369), (0.7, 0.206), (0.9, 0.336)):
        yield (
            f"FractionalBrownian-v0 hurst={hurst}",
            f"over {low - 0.002:.3f}, gap 1%",
            lambda r, low=low: r["lower"]["mean"] >= low - 0.002 and r["gap"] <= 0.01,
        )
    for assets, low in ((4, 43.08), (8, 51.28), (16, 54.62)):
        yield (
            f"MaxCall-v0 assets={assets} barrier=170 dividend=0 horizon=54",
            f"over {low}, gap 1%",
            lambda r, low=low: r["lower"]["mean"] >= low and r["gap"] <= 0.01,
        )
    yield gap(0.001, "Robbins-v0 draws=30")
    yield gap(0.0075, "Robbins-v0 draws=100")
    yield gap(0.0015, "RoughBergomi-v0")
    yield gap(0.002, "Seizure-v0")
    yield gap(0.0005, f"{OWN}:Waves")
    yield gap(0.003, f"{OWN}:FiveAssetCall")
    yield gap(0.001, "MaxCall-v0 volatility=[0.08,0.16,0.24,0.32,0.4]")
    yield gap(0.001, "MaxCall-v0 correlation=0.5 spot=[80,90,100,110,120] horizon=18")


def allowed_seconds(problem: str, effort: str) -> int:
    if effort == "high":
        return 600 if "assets=500" in problem else 180
    if problem.startswith((OWN, "MaxCall", "Bermudan", "Offers")):
        return 30
    return 300 if problem.startswith("Seizure") else 60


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
    rows, effort = (high(), "high") if ARGUMENTS[:1] == ["high"] else (default(), "medium")
    words = size(ARGUMENTS[1:], ["Robbins", "Parking"])
    header("problem", "lower", "upper", "gap", "seconds", "GB", "known", "agrees", "target", "met")
    for problem, target, meets in rows:
        if not words or any(word in problem for word in words):
            result, seconds, memory = command(
                f"solve {problem.replace(' ', ' --set ')} --effort {size(effort, 'low')}"
            )
            bounds = estimate(result["lower"]), estimate(result["upper"]), f"{result['gap']:.3%}"
            row(
                problem.removeprefix(f"{OWN}:"),
                *bounds,
                f"{seconds:.0f}",
                f"{memory:.1f}",
                *known_value(problem, result),
                target,
                meets(result) and seconds <= allowed_seconds(problem, effort),
            )
