"""From a seed to a random decision graph on a random chain, with its optimum by brute force.

Odd seeds are switching problems, and even ones have running rewards. Each is first a table of
moves, which imports no stopenv, and only then written as a user would.
"""

import math
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

import stopenv
from generated.cases import Choices
from generated.verdicts import Verdict, judge_bracket

OVER = "over"  # in place of a next mode


@dataclass(frozen=True, eq=False)
class Graph:
    """`moves(t, mode, level)` gives each action's reward and next mode, or None if it is closed."""

    seed: int

    @cached_property
    def pick(self):
        return Choices(self.seed)

    @cached_property
    def horizon(self):
        return self.pick.of("horizon", (0, *range(1, 13), *range(3, 9)))

    @cached_property
    def rarity(self):
        """The chance of a jump to level 0, which then costs or pays a great deal."""
        return self.pick.of("rare", {0: 4, 1e-4: 1, 1e-6: 1})

    @cached_property
    def matrix(self):
        k, rng = self.pick.of("levels", range(3, 8)), self.pick.rng("matrix")
        matrix = rng.dirichlet(np.ones(k), k) + 0.02
        matrix[:, 0] *= not self.rarity
        matrix *= (1 - self.rarity) / matrix.sum(axis=1, keepdims=True)
        matrix[:, 0] += self.rarity
        return matrix

    @cached_property
    def discounts(self):
        """For each level."""
        k, kind = len(self.matrix), self.pick.of("discount", (1, 0.95, 0.5, 1.03, "by level"))
        by_level = self.pick.rng("factors").choice([0, 0.8, 0.9, 1, 1, 1], k)
        return by_level if kind == "by level" else np.full(k, kind)

    def amounts(self, name, *shape):
        """Random rewards, whose last axis is the level."""
        table = self.pick.rng(name).normal(size=(*shape, len(self.matrix)))
        if self.rarity:
            table[..., 0] = -0.1 * np.abs(table[..., 0]) / self.rarity
        return table * 10.0 ** self.pick.of("scale", (0, 0, -4, 5))

    def value(self, policy=None):
        """The optimum, or what `policy`, a function of the date, mode and level, earns."""

        @cache
        def worth(t, mode, level):
            moves = self.moves(t, mode, level)
            if policy and sum(map(bool, moves)) > 1:
                moves = [moves[policy(t, mode, level)]]
            return max((total(t, level, *move) for move in moves if move), default=-math.inf)

        def total(t, level, reward, mode):
            if mode == OVER or t == self.horizon:
                return reward
            later = [worth(t + 1, mode, then) for then in range(len(self.matrix))]
            if -math.inf in later:
                return -math.inf
            return reward + self.discounts[level] * float(self.matrix[level] @ later)

        return worth(0, self.start, 1)

    def written(self, members, base):
        """The problem, from its own `members`. Every other one lists its transitions."""
        matrix, discounts = self.matrix, self.discounts
        ladder = matrix.cumsum(axis=1)[:, :-1]
        members |= {
            "initial": lambda n, rng: np.ones(n, int),
            "advance": lambda t, x, rng: (rng.random((len(x), 1)) > ladder[x]).sum(axis=1),
        }
        if self.is_finite:
            members["starts"] = lambda: ([1.0], np.ones(1, int))
            members["transitions"] = lambda t, x: [
                (chances, np.full_like(x, level)) for level, chances in enumerate(matrix[x].T)
            ]
        members["discount"] = (lambda t, x: discounts[x]) if np.ptp(discounts) else discounts[0]
        own = {name: staticmethod(x) if callable(x) else x for name, x in members.items()}
        return type("Generated", (base,), {"horizon": self.horizon, **own})()

    @property
    def is_finite(self):
        return self.pick.chance("finite", 0.4)

    def __str__(self):
        discount = "by level" if np.ptp(self.discounts) else self.discounts[0]
        parts = [*self.words(), f"horizon {self.horizon}", f"discount {discount}"]
        parts += ["rare loss"] * bool(self.rarity) + ["finite"] * self.is_finite
        return "; ".join(parts)


class Running(Graph):
    """A mode is the rights left and the dates to wait."""

    @cached_property
    def rights(self):
        return self.pick.of("rights", {None: 5, 1: 1, 2: 2, 3: 1})

    @cached_property
    def refraction(self):
        return self.pick.of("refraction", (1, 1, 2, 3))

    @property
    def start(self):
        return self.rights or 1, 0

    @cached_property
    def tables(self):
        """The running and the stopping rewards, where it ends, and where it may stop."""
        shape, pick = (self.horizon + 1, len(self.matrix)), self.pick
        ends = pick.rng("ends").random(shape) < pick.of("ending", (0, 0.2))
        allowed = pick.rng("allowed").random(shape) >= pick.of("may_stop", (0, 0, 0.4))
        allowed[-1] = True
        running = self.amounts("running", shape[0])
        stopping = self.amounts("stopping", shape[0])
        stopping[:, 0] = stopping[:, 1]  # a rare loss shows in the running reward alone
        return running + 0.5 * np.abs(running[:, 1:]).mean(), stopping, ends, allowed

    def moves(self, t, mode, level):
        running, stopping, ends, allowed = (table[t, level] for table in self.tables)
        (left, wait), is_last = mode, t == self.horizon
        running = 0 if is_last else running
        if ends:
            return [None, (stopping, OVER)]
        keep = None if is_last and not self.rights else (running, (left, max(wait - 1, 0)))
        use = (stopping + running, (left - 1, self.refraction - 1))
        return [keep, None if wait or not allowed else use if left > 1 else (stopping, OVER)]

    def observation(self, t, mode, level):
        return [t, self.tables[1][t, level], level, *(mode if self.rights else ())]

    def write(self):
        running, stopping, ends, allowed = self.tables
        members = {
            "running_reward": lambda t, x: running[t, x],
            "stopping_reward": lambda t, x: stopping[t, x],
        }
        members |= {"ends": lambda t, x: ends[t, x]} if ends.any() else {}
        members |= {} if allowed.all() else {"may_stop": lambda t, x: allowed[t, x]}
        problem = self.written(members, stopenv.RunningProblem)
        if self.rights:
            return stopenv.MultipleStopping(problem, self.rights, self.refraction)
        return problem

    def words(self):
        words = ["running rewards"] + [f"rights {self.rights}"] * bool(self.rights)
        return (
            words
            + ["ends"] * bool(self.tables[2].any())
            + ["may_stop"] * (not self.tables[3].all())
        )


class Switching(Graph):
    @cached_property
    def shape(self):
        """The dates, the actions and the modes."""
        actions, modes = (
            self.pick.of("actions", (1, 2, 2, 3, 3, 4)),
            self.pick.of("modes", range(1, 8)),
        )
        return self.horizon + 1, actions, modes

    @property
    def start(self):
        return self.pick.of("start", range(self.shape[2]))

    @cached_property
    def targets(self):
        """-1 and the count of modes are out of range; -2 ends the episode."""
        (dates, actions, modes), rng = self.shape, self.pick.rng("targets")
        shape = (dates if self.pick.chance("dated", 0.5) else 1, actions, modes)
        odd = rng.random(shape) < self.pick.of("odd", (0, 0.1, 0.3))
        targets = np.where(odd, rng.choice([-2, -1, modes], shape), rng.integers(modes, size=shape))
        unlisted = rng.random((dates, actions, 1)) < self.pick.of("unlisted", (0, 0, 0.2))
        return np.where(unlisted, -1, targets)

    @cached_property
    def rewards(self):
        """For each action, with one row or one a mode. Any but the last may close by level."""
        dates, actions, modes = self.shape
        tables = []
        for action in range(actions):
            rows = self.pick.of(f"rows {action}", (1, modes))
            table = self.amounts(f"rewards {action}", dates, rows)
            share = self.pick.of(f"closed {action}", (0, 0, 0.3)) * (action < actions - 1)
            closed = self.pick.rng(f"where {action}").random(table.shape) < share
            tables.append(np.where(closed, -np.inf, table))
        return tables

    @cached_property
    def final(self):
        final = self.amounts("final", self.shape[2]) * self.pick.chance("has final", 0.5)
        final[
            self.pick.rng("unlawful").random(len(final)) < self.pick.of("law", (0, 0.5))
        ] = -np.inf
        return final

    @cache  # noqa: B019
    def is_alive(self, t, mode):
        """Whether some path has a lawful schedule from here."""
        return any(any(self.moves(t, mode, level)) for level in range(len(self.matrix)))

    def moves(self, t, mode, level):
        moves = []
        for target, table in zip(self.targets[t, :, mode].tolist(), self.rewards, strict=True):
            reward, is_mode = table[t, mode % table.shape[1], level], 0 <= target < self.shape[2]
            reward += self.final[target, level] if is_mode and t == self.horizon else 0
            is_open = target == -2 or (
                is_mode and (t == self.horizon or self.is_alive(t + 1, target))
            )
            moves.append(
                (reward, target if is_mode else OVER) if is_open and reward > -math.inf else None
            )
        return moves

    def may_get_stuck(self):
        """Whether a mode that can be met has an open action at some levels only."""
        modes = {self.start}
        for t in range(self.horizon + 1):
            moves = [[self.moves(t, m, x) for x in range(len(self.matrix))] for m in modes]
            if not all(any(own) for each in moves for own in each):
                return True
            modes = {move[1] for each in moves for own in each for move in own if move} - {OVER}
        return False

    def observation(self, t, mode, level):
        moves = self.moves(t, mode, level)
        return [t, mode, level, *(move[0] if move else 0 for move in moves), *map(bool, moves)]

    def write(self):
        targets = np.where(self.targets == -2, stopenv.END, self.targets)
        rewards, final, modes = self.rewards, self.final, self.shape[2]

        def choices(t, mode, x):
            listed = {
                f"a{i}": (targets[t, i][mode], table[t][:, x]) for i, table in enumerate(rewards)
            }
            return {name: pair for name, pair in listed.items() if not t or (pair[0] != -1).any()}

        members = {"choices": choices, "final_reward": lambda mode, x: final[mode, x]}
        members |= {"modes": modes, "start": self.start}
        if self.pick.chance("named", 0.3):
            members |= {"modes": [f"m{i}" for i in range(modes)], "start": f"m{self.start}"}
        return self.written(members, stopenv.Switching)

    def words(self):
        words = ["switching", f"{self.shape[2]} modes", f"{self.shape[1]} actions"]
        words += ["END"] * bool((self.targets == -2).any()) + ["dead ends"] * bool(
            np.isinf(self.final).any()
        )
        words += ["closed by level"] * any(np.isinf(table).any() for table in self.rewards)
        return words + ["may get stuck"] * self.may_get_stuck()


def graph(seed):
    return (Switching if seed % 2 else Running)(seed)


def judge(case):
    """A graph that may get stuck must be refused. Any other must be bracketed, and played truly."""
    start, optimum = time.process_time(), case.value()
    size = float(np.abs(case.amounts("size")[1:]).max())
    verdict = Verdict(case.seed, str(case), optimum, 1e-9 * max(size, abs(optimum)), size)
    must_refuse = isinstance(case, Switching) and case.may_get_stuck()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stopenv.StopEnvWarning)
            problem = case.write()
            solution = stopenv.solve(problem, seed=case.seed, effort="low", jobs=1)
            judge_bracket(verdict, solution)
            _judge_policies(verdict, case, problem, solution)
    except Exception as crash:
        is_refusal = "no feasible schedule" in str(crash) or "lawful end" in str(crash)
        verdict.crash = None if must_refuse and is_refusal else f"{type(crash).__name__}: {crash}"
    verdict.seconds = time.process_time() - start
    return verdict


def _judge_policies(verdict, case, problem, solution):
    def worth(agent):
        with tempfile.TemporaryDirectory() as folder:
            agent.save(path := Path(folder, "generated.policy"))
            loaded = stopenv.load(path, problem if "may_stop" in str(case) else None)
        if agent is solution.agent:
            scores = stopenv.compare(
                problem, [agent, loaded], effort="low", paths=50, jobs=1
            ).agents
            if scores[0].value != scores[1].value:
                verdict.crash = "the policy has another score once it is saved and loaded"
        return case.value(
            lambda *at: int(loaded.predict(np.array(case.observation(*at), float))[0])
        )

    lower, slack = solution.lower, verdict.error + 1e-3 * verdict.deviation
    verdict.lower, verdict.earned = lower.mean, worth(solution.agent)
    low, high = (lower.mean + 2.5 * (end - lower.mean) for end in lower.interval)
    if not low - slack <= verdict.earned <= high + slack:
        verdict.controller = f"the policy earns {verdict.earned:.8g}, but lower is {lower}"
    verdict.lead = (
        verdict.earned - worth(stopenv.make_agent("lsm").fit(problem, effort="low"))
    ) / verdict.deviation
    verdict.behind = bool(verdict.lead < -0.005)
    if (
        case.is_finite
        and abs(worth(stopenv.make_agent("exact").fit(problem)) - verdict.optimum) > verdict.error
    ):
        verdict.crash = "the exact agent does not earn the optimum"
