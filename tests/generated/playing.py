"""What a fitted agent is worth on a law, and whether its controller plays as it predicts."""

from typing import NamedTuple

import numpy as np

import stopenv
from generated.oracle import Induction
from generated.streams import seed_shared

_PATHS, _EPISODES = 3_000, 30


class Worth(NamedTuple):
    """An agent's value, as samples that are paired between agents. One sample is exact."""

    samples: np.ndarray

    @property
    def mean(self):
        return float(self.samples.mean())

    @property
    def stderr(self):
        return float(self.samples.std() / np.sqrt(len(self.samples)))


def wants(agent, writing, t, x, struck, left, wait=0):
    """Who wants to use a right, by `predict`. `x` and `struck` are paths that end at date `t`."""
    law, n = writing.law, len(x[-1])
    columns = [np.full(n, t), law.reward(t, x[-1], struck[-1]), writing.seen(t, x, struck)]
    held = [left, np.broadcast_to(wait, n)] if law.rights else []
    return agent.predict(np.column_stack(columns + held))[0] == 1


def worths(agents, writing, optimum, seed):
    """Each agent's value: exact if it sees only the state of the law, and else from paths."""
    if not writing.markov:
        x, struck = writing.law.sample(_PATHS, np.random.default_rng(seed))
        return [Worth(optimum.value - regrets(a, writing, optimum, x, struck)) for a in agents]
    policies = (
        lambda t, x, struck, left, agent=agent: wants(agent, writing, t, [x], [struck], left)
        for agent in agents
    )
    return [Worth(np.array([Induction(writing.law, policy).value])) for policy in policies]


def decisions(agent, writing, x, struck):
    """For each date, the paths that have a choice, their rights left, and which use one."""
    law, n = writing.law, x.shape[1]
    left, wait, wanted = np.full(n, law.terms.count), np.zeros(n, int), np.zeros(n, bool)
    insists = writing.style.form == "env" and law.restricts  # it repeats a stop that is ignored
    for t in range(law.horizon + 1):
        # All paths are shown at every date, because an agent with a memory follows the rows.
        shown = x[: t + 1], struck[: t + 1], np.maximum(left, 1), wait
        wanted = wants(agent, writing, t, *shown) | (wanted & insists)
        rows = np.flatnonzero((left > 0) & (wait == 0))
        uses = law.uses(t, x[t, rows], left[rows], wanted[rows])
        yield rows, left[rows], uses
        wait = np.maximum(wait - 1, 0)
        left[rows[uses]] -= 1
        wait[rows[uses]] = law.terms.refraction - 1


def regrets(agent, writing, optimum, x, struck):
    """What the decisions on each path give up, by the oracle's action values.

    The optimum less their mean is the value of any policy, even one with a memory. They vary far
    less than the rewards, and they count a rare event at its mean whether or not it happens.
    """
    total = np.zeros(x.shape[1])
    for t, (rows, left, uses) in enumerate(decisions(agent, writing, x, struck)):
        if len(rows):
            gains = optimum.gains(t, x[t, rows], struck[t, rows], left)
            best = writing.law.uses(t, x[t, rows], left, gains > 0)
            total[rows] += np.abs(gains) * (uses != best)
    return total


def _episode(env, controller, writing, seed):
    """The states, the uses of rights and the total of one episode that is played by hand."""
    law, states, uses, total = writing.law, [], [], 0.0
    is_own = env is writing.problem
    (observation, _), reward, done = env.reset(seed=seed), 0.0, False
    controller.reset()
    while not done:
        t, before = len(states), observation
        states.append(writing.read(t, observation if is_own else observation[2:]))
        observation, reward, done, _, _ = env.step(controller.act(observation, reward))
        total += reward
        uses.append(observation[-2] < before[-2] if law.rights else done)
        if is_own and not law.running((last := writing.read(t + 1, observation))[0]):
            states, uses = [*states, last], [*uses[:-1], False, True]
    missing = law.horizon + 1 - len(states)
    return *zip(*states + states[-1:] * missing, strict=True), uses + [False] * missing, total


def controller_fault(agent, writing, optimum, seed):
    """How episodes played by hand differ from what `predict` and the law say, if they do."""
    law, style = writing.law, writing.style
    is_own = style.form == "env" and not law.rights
    env, controller = (
        writing.problem if is_own else stopenv.make(writing.target),
        agent.controller(),
    )
    seed_shared(seed)
    episodes = [_episode(env, controller, writing, seed * 100 + i) for i in range(_EPISODES)]
    x, struck, used, totals = (np.array(part).T for part in zip(*episodes, strict=True))
    owed, slack = np.zeros(_EPISODES), 1e-5 * law.scale + 1e-12 * abs(law.offset)
    agreed = np.ones(_EPISODES, bool)
    for t, (rows, left, uses) in enumerate(decisions(agent, writing, x, struck)):
        if (differs := (uses != used[t, rows]) & agreed[rows]).any():
            at = rows[differs]
            # Rounding may settle a tie either way, which costs nothing.
            if np.abs(optimum.gains(t, x[t, at], struck[t, at], left[differs])).max() > slack:
                return f"the controller and predict differ at date {t}"
            agreed[at] = False
        rewards = law.reward(t, x[t, rows], struck[t, rows])
        owed[rows] += np.where(uses, rewards, law.earns(x[t, rows]))
    is_sure = style.hidden != "bonus" and not style.lottery
    if is_sure and not np.allclose(totals[agreed], owed[agreed], 1e-6, 10 * slack):
        return "the env paid other rewards than the law's"
    return None
