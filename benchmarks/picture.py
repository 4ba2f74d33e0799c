"""Draws the README's picture: brackets closing, and the policy found, for a two-asset max call."""

import numpy as np
from matplotlib.figure import Figure

import stopenv
from common import ROOT, size

if __name__ == "__main__":
    env = stopenv.make("MaxCall-v0", assets=2)
    solution = stopenv.solve(env, effort=size("medium", "low"))
    left, right = Figure(figsize=(8, 2.7), layout="constrained").subplots(1, 2, width_ratios=(3, 2))
    left.axhline(solution.lower.mean, color="#D55E00", label="what the policy earns")
    stopenv.expand(env, 15, effort=size("medium", "low")).plot(left)
    left.legend(
        [left.lines[1], left.lines[0]], ["upper bound", "what the policy earns"], frameon=False
    )
    left.set(title="The expansion closes the bracket", ylabel="value", xlabel="terms")
    left.spines[["top", "right"]].set_visible(False)
    x, y = np.meshgrid(*[np.linspace(60, 170, 200)] * 2)
    prices = np.column_stack([x.ravel(), y.ravel()])
    observations = np.column_stack([np.full(x.size, 6), env.problem.reward(6, prices), prices])
    margins = solution.agent.margin(observations).reshape(x.shape)
    right.contourf(x, y, margins, [-1e9, 1e-9, 1e9], colors=["#CFE3F0", "#E8843C"])
    for place, word in (((85, 85), "wait"), ((145, 85), "stop"), ((85, 145), "stop")):
        right.text(*place, word, ha="center")
    right.set(title="The policy at date 6", xlabel="price 1", ylabel="price 2")
    left.figure.savefig(size(ROOT / "docs" / "max_call.png", "max_call.png"), dpi=130)
    print(f"The policy earns {solution.lower}")
