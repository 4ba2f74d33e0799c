"""Random scenario trees, and a slow recursive oracle that shares no code with the product."""

import numpy as np


def random_tree(seed, horizon=3, low=0.0, high=1.0, power=1):
    rng = np.random.default_rng(seed)

    def node(t):
        chances = rng.dirichlet(np.full(rng.integers(1, 4), 2.0)) if t < horizon else []
        reward = low + (high - low) * rng.random() ** power
        return {"reward": reward, "children": [(p, node(t + 1)) for p in chances]}

    return node(0)


def best_value(node):
    waiting = [p * best_value(child) for p, child in node["children"]]
    return max(node["reward"], sum(waiting)) if waiting else node["reward"]


def expected(node, pick=max, so_far=None, power=1):
    """`E[pick_s Z_s ** power | node]`."""
    here = node["reward"] if so_far is None else pick(so_far, node["reward"])
    if not node["children"]:
        return here**power
    return sum(p * expected(child, pick, here, power) for p, child in node["children"])


def less_expected(node, pick=max, so_far=None):
    """The tree of `Z_t - E[pick_s Z_s | F_t]`."""
    here = node["reward"] if so_far is None else pick(so_far, node["reward"])
    return {
        "reward": node["reward"] - expected(node, pick, so_far),
        "children": [(p, less_expected(child, pick, here)) for p, child in node["children"]],
    }


def capped(node, level):
    children = [(p, capped(child, level)) for p, child in node["children"]]
    return {"reward": min(node["reward"], level), "children": children}
