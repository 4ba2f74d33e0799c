"""Every agent's regret bound on the shipped suites. Arguments: the names of some suites."""

import tempfile

import stopenv
from common import ARGUMENTS, size
from stored import table

SUITES = ["classic", "finance", "long-memory", "swing", "switching", "endless"]


def regret(agent: dict, upper: float) -> str:
    """As a percentage of the upper bound, marked with the agent's verdict."""
    if agent["status"] != "ok":
        return "failed"
    percent = 100 * agent["regret"]["mean"] / abs(upper)
    text = f"{percent:.2g}" if 0.001 <= percent < 10 else f"{max(percent, 0):.0f}"
    is_unsure = agent["too_few_seeds"] or agent["too_few_episodes"]
    forms = {"best": "**{}**", "tie": "{}?" if is_unsure else "*{}*"}
    return forms.get(agent["verdict"], "{}").format(text)


if __name__ == "__main__":
    options = size({}, {"seeds": 1, "agents": ["last"], "jobs": 1})
    for suite in ARGUMENTS or size(SUITES, ["quick"]):
        with tempfile.TemporaryDirectory() as folder:
            problems = stopenv.benchmark(suite, folder, **options).to_dict()["problems"]
        names = list(dict.fromkeys(agent["name"] for p in problems for agent in p["agents"]))
        with table(f"suite-{suite}", " | ".join(["problem", "upper bound", *names])) as row:
            for problem in problems:
                upper = problem["upper"]["mean"]
                cells = {agent["name"]: regret(agent, upper) for agent in problem["agents"]}
                row(problem["name"], f"{upper:.5g}", *(cells.get(name, "") for name in names))
