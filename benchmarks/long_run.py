"""No horizon, renewal and limits at the default effort, as whole processes."""

import numpy as np

from common import ROOT, command, estimate, percent, size
from stored import table

TESTS = f"{ROOT / 'tests'}/"
OWN, ENV = f"{TESTS}endless_problems.py:", f"{TESTS}renewing_envs.py:Wear"
# Each value comes from a grid or an exact recursion.
CASES = {
    "the firm": (f"{OWN}EndlessFirm", 3.70766),
    "job search": ("JobSearch-v0", 4754.19),
    "gamma wear, no horizon": ("GammaWear-v0", -0.105746),
    "an env that replaces and goes on": (f"{ENV} --renew", -1.2),
    "bus engines": ("BusEngines-v0", -1722.648),
    "bus engines, as a user would write them": (f"{OWN}Bus --renew", -1722.648),
    "Gittins index, over 1 - 0.9": (f"{OWN}EndlessArm --renew", 7.0717),
    "Shiryaev, false alarms at most 0.05": (f"{OWN}Shiryaev --at-most false_alarm=0.05", -7.064),
    "Shiryaev, at most 0.01": (f"{OWN}Shiryaev --at-most false_alarm=0.01", -10.372),
}

if __name__ == "__main__":
    small = size("", " --effort low --paths 100")
    with table(
        "long-run", "problem | known | lower | upper | 95% width | measure | seconds"
    ) as row:
        for name in size(CASES, ["gamma wear, no horizon"]):
            arguments, known = CASES[name]
            result, seconds, _ = command(f"solve {arguments}{small}")
            width = percent(np.ptp(result["interval"]) / abs(result["lower"]["mean"]))
            bounds = estimate(result["lower"]), estimate(result["upper"])
            measure = "".join(map(estimate, result["policy"]["measures"].values()))
            row(name, known, *bounds, width, measure, f"{seconds:.0f}")
