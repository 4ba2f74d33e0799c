"""How often the 95% interval misses the optimum, on unlike problems with exact values.

Arguments: a number of seeds, and the names of some problems.
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

from common import ARGUMENTS, ROOT, percent, size
from stored import table

sys.path.insert(0, str(ROOT / "tests"))

import stopenv
from rare_problems import UNLIKE

# Every problem runs at low effort, and these in a second way too.
SECOND = {"put": {"tolerance": 1e-4}, "basket": {"gap": 1e-3}}


def intervals(name: str, work: dict, seeds: range) -> list[tuple[float, float]]:
    warnings.simplefilter("ignore", stopenv.StopEnvWarning)
    problem = UNLIKE[name][0]()
    return [stopenv.solve(problem, seed=seed, jobs=1, **work).interval for seed in seeds]


if __name__ == "__main__":
    count = int(ARGUMENTS[0]) if ARGUMENTS else size(400, 2)
    names = ARGUMENTS[1:] or size(list(UNLIKE), ["put"])
    with (
        table(
            "coverage",
            "problem | work | seeds | above the optimum | below it | median width",
            is_whole=not ARGUMENTS,
        ) as row,
        Parallel(size(2, 1), backend="multiprocessing") as parallel,
    ):
        misses = []
        for name in names:
            optimum = UNLIKE[name][1]()
            for work in filter(None, ({"effort": "low"}, SECOND.get(name))):
                parts = parallel(delayed(intervals)(name, work, range(i, count, 2)) for i in (0, 1))
                low, high = np.concatenate(parts).T
                misses.append(np.mean([low > optimum, high < optimum], axis=1))
                shares = map("{:.1%}".format, misses[-1])
                row(
                    name,
                    " ".join(map(str, *work.items())),
                    count,
                    *shares,
                    percent(np.median(high - low) / abs(optimum)),
                )
        row("all", "", count * len(misses), *map("{:.1%}".format, np.mean(misses, axis=0)), "")
