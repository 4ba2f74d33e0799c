"""Several stops at medium effort: a third of the known values, or with `all` every one."""

from common import ARGUMENTS, command, estimate, percent, size
from stopenv.plugins.known_values import known_values
from stored import table


def holds(result: dict, low: float, high: float) -> bool:
    """To within the reference's own precision."""
    slack = 4e-4 if low < 100 else 1e-2
    return result["interval"][0] <= high + slack and result["interval"][1] >= low - slack


if __name__ == "__main__":
    heading = "problem | known | lower | upper | gap | holds it | seconds | GB"
    with table("several-stops", heading, is_whole=not ARGUMENTS) as row:
        cases = [
            (name, params, known)
            for name in ("Swing-v0", "Bermudan-v0", "MaxCall-v0")
            for params, known in known_values(f"stopenv/{name}")
            if name == "Swing-v0" or "rights" in params
        ]
        for name, params, known in size(cases if ARGUMENTS else cases[2::3], cases[-3:-2]):
            problem = " ".join([name, *(f"--set {key}={value}" for key, value in params.items())])
            result, seconds, memory = command(f"solve {problem} --effort {size('medium', 'low')}")
            row(
                problem.replace("-v0", "").replace("--set ", ""),
                str(known).partition(" (")[0],
                estimate(result["lower"]),
                estimate(result["upper"]),
                percent(result["gap"]),
                holds(result, known.low, known.high),
                f"{seconds:.0f}",
                f"{memory:.1f}",
            )
