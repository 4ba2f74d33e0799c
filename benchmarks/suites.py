"""Every agent's regret bound on the shipped suites. Arguments: a folder, and training seeds."""

from pathlib import Path

import stopenv
from common import ARGUMENTS, header, row, size

if __name__ == "__main__":
    folder, seeds = Path(*ARGUMENTS[:1] or ["results"]), next(map(int, ARGUMENTS[1:]), None)
    options = size({"seeds": seeds}, {"seeds": 1, "agents": ["last"], "jobs": 1})
    problems = [
        (suite, problem)
        for suite in size(["classic", "finance", "long-memory", "swing", "quick"], ["quick"])
        for problem in stopenv.benchmark(suite, folder / suite, **options).to_dict()["problems"]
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
            is_unsure = agent["too_few_seeds"] or agent["too_few_episodes"]
            forms = {"best": "**{}**", "tie": "{}?" if is_unsure else "*{}*"}
            cells[agent["name"]] = forms.get(agent["verdict"], "{}").format(text)
        row(suite, problem["name"], f"{problem['upper']['mean']:.5g}", *cells.values())
