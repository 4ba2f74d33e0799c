"""Every agent's regret bound on the shipped suites. Arguments: a folder, and training seeds."""

import sys
from pathlib import Path

import stopenv
from common import header, row

if __name__ == "__main__":
    seeds = int(sys.argv[2]) if sys.argv[2:] else None
    problems = [
        (suite, problem)
        for suite in ("classic", "finance", "long-memory", "quick")
        for problem in stopenv.benchmark(suite, Path(sys.argv[1]) / suite, seeds=seeds).to_dict()[
            "problems"
        ]
    ]
    names = list(dict.fromkeys(agent["name"] for _, p in problems for agent in p["agents"]))
    header("suite", "problem", "upper bound", *names)
    for suite, problem in problems:
        cells = dict.fromkeys(names, "")
        for agent in problem["agents"]:
            if agent["status"] != "ok":
                cells[agent["name"]] = "failed"
                continue
            percent = 100 * agent["regret"]["mean"] / abs(problem["upper"]["mean"])
            text = f"{percent:.2g}" if 0.001 <= percent < 10 else f"{percent:.0f}"
            cells[agent["name"]] = {"best": f"**{text}**", "tie": f"*{text}*"}.get(
                agent["verdict"], text
            )
        row(suite, problem["name"], f"{problem['upper']['mean']:.5g}", *cells.values())
