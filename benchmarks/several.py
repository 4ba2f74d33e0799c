"""Several stops, at medium effort: every known value, as a whole `stopenv solve`."""

from common import TINY, command, estimate, header, row, size
from stopenv.plugins.known_values import known_values


def holds(result: dict, low: float, high: float) -> bool:
    """To within the reference's own precision."""
    slack = 4e-4 if low < 100 else 1e-2
    return result["interval"][0] <= high + slack and result["interval"][1] >= low - slack


if __name__ == "__main__":
    header("problem", "known", "lower", "upper", "gap", "holds it", "seconds", "GB")
    cases = [
        (name, params, known)
        for name in ("Swing-v0", "Bermudan-v0", "MaxCall-v0")
        for params, known in known_values(f"stopenv/{name}")
        if name == "Swing-v0" or "rights" in params
    ]
    for name, params, known in size(cases, cases[-3:-2]):
        problem = " ".join([name, *(f"--set {key}={value}" for key, value in params.items())])
        result, seconds, memory = command(f"solve {problem} --effort {size('medium', 'low')}")
        row(
            problem.replace("--set ", ""),
            str(known).partition(" (")[0],
            estimate(result["lower"]),
            estimate(result["upper"]),
            f"{result['gap']:.4%}",
            holds(result, known.low, known.high),
            f"{seconds:.0f}",
            f"{memory:.1f}",
        )
    if TINY:
        raise SystemExit
    header("problem", "rights", "seconds", "with ten times the rights", "ratio")
    pairs = [
        ("Swing-v0", 1),
        ("Swing-v0", 5),
        ("Bermudan-v0", 1),
        ("Bermudan-v0", 4),
        ("MaxCall-v0", 1),
    ]
    for name, rights in pairs:
        few, many = (
            command(f"solve {name} --rights {n}")[0]["seconds"] for n in (rights, 10 * rights)
        )
        row(name, rights, f"{few:.1f}", f"{many:.1f}", f"{many / few:.1f}")
