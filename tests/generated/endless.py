"""From a seed to a problem on a random chain that has no horizon, renews, or has a limit.

The seeds take the four kinds in turn. Each case is first a set of tables, which the oracle values,
and only then written as a user would.
"""

import itertools
import math
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import stopenv
from generated import endless_oracle as oracle
from generated.cases import Choices
from generated.verdicts import Verdict, judge_bracket

KINDS = ("stopping", "switching", "renewal", "limit")
DISCOUNTS = {1: 4, 0.5: 1, 0.9: 2, 0.99: 1, 0.999: 1, "by level": 2}
CLOSED, END = -1, -2  # in place of a next mode


@dataclass(frozen=True, eq=False)
class Endless:
    """The chain and its discounts. With no discount, every level soon leads to the last one."""

    seed: int
    horizon, renews, limit, needs_code = None, False, None, False

    @cached_property
    def pick(self):
        return Choices(self.seed)

    @property
    def kind(self):
        return KINDS[self.seed % len(KINDS)]

    @cached_property
    def levels(self):
        return self.pick.of("levels", range(3, 8))

    @cached_property
    def discount(self):
        return self.pick.of("discount", DISCOUNTS)

    @cached_property
    def discounts(self):
        """For each level."""
        if self.discount == "by level":
            return self.pick.rng("factors").choice([0, 0.5, 0.8, 0.9, 0.95, 0.99], self.levels)
        return np.full(self.levels, float(self.discount))

    @cached_property
    def chain(self):
        return self.pick.of("chain", ("mixing", "periodic", "transient"))

    @cached_property
    def matrix(self):
        k, period = self.levels, self.pick.of("period", (2, 3))
        matrix = self.pick.rng("matrix").dirichlet(np.ones(k), k) + 0.1
        here, there = np.indices((k, k))
        if self.chain == "periodic":
            matrix *= (there - here) % period == 1
        if self.chain == "transient":
            matrix *= there >= here
            if self.discount != 1 and self.pick.chance("two absorbing levels", 0.5):
                matrix[-2, -1] = 0
        return matrix / matrix.sum(axis=1, keepdims=True)

    @cached_property
    def start(self):
        """The chances of the levels at date 0."""
        weights = self.pick.rng("start").uniform(0.2, 1, self.levels) * self.may_start
        weights[1:] *= self.pick.chance("random start", 0.5)
        return weights / weights.sum()

    @property
    def may_start(self):
        return True

    @cached_property
    def scale(self):
        return 10.0 ** self.pick.of("scale", (0, 0, -4, 5))

    @cached_property
    def offset(self):
        """It is spread over the rewards so that it adds to the value and changes no decision."""
        return self.scale * self.pick.of("offset", (0, 0, 0, 10, -10, 1000))

    def amounts(self, name, *shape):
        """Random rewards, whose last axis is the level."""
        return self.scale * self.pick.rng(name).normal(size=(*shape, self.levels))

    @property
    def is_finite(self):
        return self.pick.chance("finite", 0.4)

    @property
    def is_saved(self):
        return self.pick.chance("saved", 0.3)

    def written(self, members, base):
        """The problem of one episode, from its own `members`."""
        start, matrix, discounts = self.start, self.matrix, self.discounts
        ladder, firsts = matrix.cumsum(axis=1), np.flatnonzero(start)
        ladder /= ladder[:, -1:]
        members |= {
            "initial": lambda n, rng: rng.choice(len(start), n, p=start),
            "advance": lambda t, x, rng: (rng.random((len(x), 1)) >= ladder[x]).sum(axis=1),
        }
        if self.is_finite:
            members["starts"] = lambda: (start[firsts], firsts.copy())
            members["transitions"] = lambda t, x: [
                (chances, np.full_like(x, level)) for level, chances in enumerate(matrix[x].T)
            ]
        if self.discount != 1:
            by_level = self.discount == "by level"
            members["discount"] = (lambda t, x: discounts[x]) if by_level else self.discount
        own = {name: staticmethod(x) if callable(x) else x for name, x in members.items()}
        return type("Generated", (base,), {"horizon": self.horizon, **own})()

    def options(self):
        return {}

    def __str__(self):
        parts = [
            *self.words(),
            f"horizon {self.horizon}",
            "no discount" if self.discount == 1 else f"discount {self.discount}",
            f"{self.chain} chain",
            self.start.max() < 1 and "random start",
            self.scale != 1 and f"scale {self.scale:.0e}",
            self.offset and f"offset {self.offset:.0e}",
            "finite" if self.is_finite else "simulated",
            self.is_saved and "saved",
        ]
        return "; ".join(part for part in parts if part)


class Stopping(Endless):
    """One stop, with or without renewal and a limit. The tables have a row for each date."""

    @cached_property
    def renews(self):
        return self.kind == "renewal" or (self.kind == "limit" and self.pick.chance("renews", 0.4))

    @cached_property
    def horizon(self):
        if self.kind == "stopping" or self.pick.chance("endless", 0.5):
            return None
        return self.pick.of("horizon", (1, 2, 3, 4, 6, 8, 12))

    @cached_property
    def is_plain(self):
        """Whether it is a `Problem`, which has no running reward, discount or ends."""
        return bool(self.horizon) and self.pick.chance("plain", 0.3)

    @cached_property
    def discount(self):
        if self.is_plain or (self.kind == "limit" and not self.horizon):
            return 1
        constant = {factor: odds for factor, odds in DISCOUNTS.items() if factor != "by level"}
        return self.pick.of("discount", constant if self.kind == "limit" else DISCOUNTS)

    @cached_property
    def ends(self):
        ends = self.pick.rng("ends").random(self.levels) < 0.15
        ends[0], ends[-1] = False, True
        return ends & (self.pick.chance("ending", 0.4) and not self.is_plain)

    @cached_property
    def allowed(self):
        allowed = self.pick.rng("allowed").random(self.levels) >= self.pick.of(
            "may_stop", (0, 0, 0.5)
        )
        allowed[-1] = True
        return allowed

    @property
    def needs_code(self):
        return not self.allowed.all()

    @property
    def waiting_costs(self):
        """Whether nothing else would keep the best policy from waiting for ever."""
        return not self.horizon and self.discount == 1 and not self.ends.any()

    @property
    def chain(self):
        return "transient" if self.renews and self.waiting_costs else super().chain

    @property
    def may_start(self):
        return ~self.ends & (np.arange(self.levels) < self.levels - 1) if self.renews else True

    @cached_property
    def rewards(self):
        """The running and the stopping rewards."""
        rows = (self.horizon or 0) + 1
        running, stopping = 0.3 * self.amounts("running", rows), self.amounts("stopping", rows)
        if self.renews:  # a renewal has a cost, or the first date would often be the best
            stopping -= self.scale
        if self.is_plain:
            ages = np.arange(rows)[:, None] if self.renews else 1
            return 0 * running, stopping + self.offset * ages
        if self.waiting_costs and self.renews:  # the last level pays less than any cycle
            running[:, -1] = running.min() - np.abs(stopping).max() - self.scale
        elif self.waiting_costs:
            running = -0.5 * np.abs(running) - 0.05 * self.scale
        lasts = 1 if self.renews and self.discount == 1 else 1 - self.discounts
        return running + self.offset * lasts, stopping + self.offset * (not self.renews)

    @cached_property
    def measure(self):
        """An event or an amount, which is not the same at all levels."""
        table = self.pick.rng("measure").normal(size=self.rewards[1].shape)
        if self.pick.chance("event", 0.5):
            return 1.0 * (table > np.median(table, axis=1, keepdims=True))
        return table * 10.0 ** self.pick.of("unit", (0, 0, -3, 3))

    @cached_property
    def process(self):
        return oracle.one_stop(
            self.start,
            self.matrix,
            self.discounts,
            *self.rewards,
            ends=self.ends,
            allowed=self.allowed,
            measure=self.measure,
            horizon=self.horizon,
            renews=self.renews,
        )

    @cached_property
    def limits(self):
        """Each limit that this case could have. None lies on the edge of what can be reached."""
        least, free = self.process.least_measure(), self.process.measure(self.process.best_policy())
        margin = 0.1 * np.ptp(self.measure)
        limits = {"slack": free + margin, "unreachable": least - margin}
        if free - least > 0.3 * margin:
            limits["binding"] = least + self.pick.of("share", (0.3, 0.5, 0.8)) * (free - least)
        return limits

    @cached_property
    def tightness(self):
        wanted = self.pick.of("tightness", {"binding": 6, "slack": 1, "unreachable": 1})
        return wanted if wanted in self.limits else "slack"

    @property
    def limit(self):
        return float(self.limits[self.tightness]) if self.kind == "limit" else None

    def looked_up(self, table):
        """The table as a function of the date and the level."""
        return (lambda t, x: table[t, x]) if self.horizon else (lambda t, x: table[0, x])

    def observations(self, date):
        """For each state of the process. With no horizon, `date` stands for all but date 0."""
        dates, stopping = range(self.horizon + 1) if self.horizon else (0, date), self.rewards[1]
        return [[t, self.looked_up(stopping)(t, x), x] for t in dates for x in range(self.levels)]

    def write(self):
        (running, stopping), ends, allowed = (
            map(self.looked_up, self.rewards),
            self.ends,
            self.allowed,
        )
        members = {} if allowed.all() else {"may_stop": lambda t, x: allowed[x]}
        if self.is_plain:
            return self.written(members | {"reward": stopping}, stopenv.Problem)
        members |= {"running_reward": running, "stopping_reward": stopping}
        members |= {"ends": lambda t, x: ends[x]} if ends.any() else {}
        return self.written(members, stopenv.RunningProblem)

    def options(self):
        if self.limit is None:
            return {}
        return {"measures": {"g": self.looked_up(self.measure)}, "at_most": {"g": self.limit}}

    def words(self):
        return [
            "renewal" if self.renews else "stopping",
            self.kind == "limit" and f"{self.tightness} limit",
            self.is_plain and "plain",
            self.ends.any() and "ends",
            self.waiting_costs and "waiting costs",
            self.needs_code and "may_stop",
        ]


class Switching(Endless):
    """The first action is always open. With no discount, the last ends it and the others cost."""

    @cached_property
    def discount(self):
        return self.pick.of("discount", DISCOUNTS | {1: 1})

    @cached_property
    def targets(self):
        """For each action and mode."""
        shape = self.pick.of("actions", (2, 2, 3, 4)), self.pick.of("modes", range(1, 6))
        rng = self.pick.rng("targets")
        odd = rng.random(shape) < self.pick.of("odd", (0, 0.1, 0.3))
        odd[0] = False
        targets = np.where(
            odd, rng.choice([CLOSED, END], shape), rng.integers(shape[1], size=shape)
        )
        if self.discount == 1:
            targets[-1] = END
        return targets

    @property
    def mode(self):
        return self.pick.of("mode", range(self.targets.shape[1]))

    @cached_property
    def rewards(self):
        """For each action, mode and level."""
        table, ending = self.amounts("rewards", *self.targets.shape), self.targets[..., None] == END
        closed = self.pick.rng("where").random(table.shape) < self.pick.of("closed", (0, 0, 0.3))
        closed[0] = False
        if self.discount == 1:
            table, closed[-1] = (
                np.where(ending, table, -0.15 * np.abs(table) - 0.05 * self.scale),
                False,
            )
        table += self.offset * np.where(ending, 1, 1 - self.discounts)
        return np.where(closed, -np.inf, table)

    @cached_property
    def process(self):
        rewards = np.where(self.targets[..., None] == CLOSED, -np.inf, self.rewards)
        return oracle.switching(
            self.start, self.matrix, self.discounts, self.mode, self.targets, rewards
        )

    def observations(self, date):
        """For each state of the process."""
        states = list(itertools.product(range(self.targets.shape[1]), range(self.levels)))
        is_open = self.process.is_open.T
        return np.c_[
            [date] * len(states), states, np.where(is_open, self.process.rewards.T, 0), is_open
        ]

    def write(self):
        targets, rewards = np.where(self.targets == END, stopenv.END, self.targets), self.rewards

        def choices(t, mode, x):
            return {f"a{i}": (targets[i][mode], table[:, x]) for i, table in enumerate(rewards)}

        members = {"choices": choices, "modes": targets.shape[1], "start": self.mode}
        return self.written(members, stopenv.Switching)

    def words(self):
        return [
            "switching",
            "{} actions; {} modes".format(*self.targets.shape),
            (self.targets == END).any() and "END",
            np.isinf(self.rewards).any() and "closed by level",
        ]


def endless(seed):
    return (Switching if Endless(seed).kind == "switching" else Stopping)(seed)


def judge(case):
    """A limit that cannot be reached must be refused. Any other case must be bracketed."""
    start, optimum = time.process_time(), case.process.optimum(case.limit)
    must_refuse = optimum == -math.inf
    error = 1e-9 * max(case.scale, 0 if must_refuse else abs(optimum))
    verdict = Verdict(case.seed, str(case), optimum, error, case.scale)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stopenv.StopEnvWarning)
            problem = stopenv.Renewal(case.write()) if case.renews else case.write()
            solution = stopenv.solve(
                problem, seed=case.seed, effort="low", jobs=1, **case.options()
            )
            if must_refuse:
                verdict.crash = f"the limit {case.limit:.8g} cannot be reached, but is not refused"
            else:
                judge_bracket(verdict, solution)
                faults = _policy_faults(verdict, case, problem, solution)
                verdict.controller = "; ".join(faults) or None
    except Exception as crash:
        if not (must_refuse and "The least that was reached" in str(crash)):
            verdict.crash = f"{type(crash).__name__}: {crash}"
    verdict.seconds = time.process_time() - start
    return verdict


def decisions(agent, case, date=1):
    """The agent's policy in the case's process. It is asked only where it has a choice."""
    asked = zip(np.array(case.observations(date), float), case.process.is_open.T, strict=True)
    return np.array([int(agent.predict(seen)[0]) if sum(can) > 1 else 0 for seen, can in asked])


def _policy_faults(verdict, case, problem, solution):
    agent, policy = solution.agent, decisions(solution.agent, case)
    if case.is_saved:
        with tempfile.TemporaryDirectory() as folder:
            agent.save(path := Path(folder, "generated.policy"))
            agent = stopenv.load(path, problem if case.needs_code else None)
        if (decisions(agent, case) != policy).any():
            yield "the policy takes other decisions once it is saved and loaded"
    for date in () if case.horizon else (50, 100_000):
        if (decisions(agent, case, date) != policy).any():
            yield f"the policy takes other decisions at date {date} than at date 1"

    verdict.lower, verdict.earned = solution.lower.mean, case.process.value(policy)
    if not _agrees(solution.lower, verdict.earned, verdict.error + 1e-3 * verdict.deviation):
        yield f"the policy earns {verdict.earned:.8g}, but lower is {solution.lower}"
    if case.limit is not None:
        claim, exact = solution.score.measures["g"], case.process.measure(policy)
        unit = np.ptp(case.measure)
        if not _agrees(claim, exact, 1e-3 * unit):
            yield f"the policy's measure is {exact:.8g}, but its score has {claim}"
        if not exact <= case.limit + 3 * claim.stderr + 1e-9 * unit:
            yield f"the policy's measure is {exact:.8g}, over the limit of {case.limit:.8g}"


def _agrees(estimate, exact, slack):
    """The 95% interval is stretched to about five standard errors."""
    low, high = (estimate.mean + 2.5 * (end - estimate.mean) for end in estimate.interval)
    return low - slack <= exact <= high + slack
