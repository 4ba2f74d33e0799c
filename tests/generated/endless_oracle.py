"""Exact values of finite decision processes: with no horizon, with renewal, and under a limit.

A renewal is worth R / T, the means over one cycle of its reward and of its duration. With a
discount, a date of waiting lasts 1 - discount, so that T = 1 - E[D] and V = E[R + D V].
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

GO_ON, STOP = 0, 1
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True, eq=False)
class Process:
    """Has A actions and S states. A policy is an action for each state.

    Where nothing is discounted, always taking the last open action must end the episode.
    """

    start: np.ndarray  # (S,)
    chances: np.ndarray  # (A, S, S) of the next state; a row of zeros ends the episode
    discounts: np.ndarray  # (S,)
    rewards: np.ndarray  # (A, S), and -inf where the action is closed
    durations: np.ndarray | None = None  # (A, S), for a renewal
    measures: np.ndarray | None = None  # (A, S)
    weights: np.ndarray | float = 1.0  # (S,), the discount since date 0, which a limit needs

    @property
    def is_open(self):
        return self.rewards > -np.inf

    @property
    def discounted(self):
        return self.chances * self.discounts[:, None]

    def value(self, policy):
        """What a deterministic policy earns, or -inf if it may wait for ever with no discount."""
        if (taken := self._occupation(policy, self.discounted)) is None:
            return -math.inf
        total = float(np.vdot(taken, np.where(self.is_open, self.rewards, 0)))
        return total if self.durations is None else total / float(np.vdot(taken, self.durations))

    def measure(self, policy):
        """The mean of the measure at the stop, or inf if the policy may never stop."""
        taken = self._occupation(policy, self.chances)
        return math.inf if taken is None else float(np.vdot(taken, self.measures))

    def _occupation(self, policy, flows):
        """How often each action is taken in each state. A closed one acts as the first open one."""
        states = np.arange(len(self.start))
        policy = np.where(self.is_open[policy, states], policy, self.is_open.argmax(axis=0))
        flow, met = flows[policy, states], self.start > 0
        for _ in states:
            met = met | (met @ flow > 0)
        flow, taken = flow[np.ix_(met, met)], np.zeros(self.rewards.shape)
        if np.abs(np.linalg.eigvals(flow)).max() > 1 - 1e-9:
            return None
        taken[policy[met], states[met]] = np.linalg.solve(
            np.eye(len(flow)) - flow.T, self.start[met]
        )
        return taken

    def best_policy(self):
        """By policy iteration. A renewal is charged the current policy's rate for its duration."""
        states, flows = np.arange(len(self.start)), self.discounted
        policy = len(flows) - 1 - self.is_open[::-1].argmax(axis=0)
        while True:
            net = self.rewards
            if self.durations is not None:
                net = net - self.value(policy) * self.durations
            values = np.linalg.solve(
                np.eye(len(states)) - flows[policy, states], net[policy, states]
            )
            q = net + flows @ values
            better = q.max(axis=0) > q[policy, states] + 1e-13 * np.abs(values).max()
            if not better.any():
                return policy
            policy = np.where(better, q.argmax(axis=0), policy)

    def optimum(self, limit=None):
        """The most that any policy earns, randomised or not, or -inf if none keeps the limit."""
        if limit is None:
            return self.value(self.best_policy())
        if limit < self.least_measure():
            return -math.inf
        return self._program(self.chances, self.rewards, self.durations, self.weights, limit)

    def optimum_by_program(self):
        """The optimum with no limit, by a method that shares nothing with policy iteration."""
        return self._program(self.discounted, self.rewards, self.durations)

    def least_measure(self):
        return -self._program(self.chances, -self.measures)

    def _program(self, flows, gains, durations=None, weights=1.0, limit=None):
        """The linear program over occupation measures.

        Its last variable counts the episodes. That is 1, or for a ratio as many as last a unit of
        time, as in the transformation of Charnes and Cooper.
        """

        def row(table, last):
            return np.append((table * weights)[self.is_open], last)

        balance = np.c_[(np.eye(len(self.start)) - flows)[self.is_open].T, -self.start]
        unit = row(np.zeros(gains.shape), 1) if durations is None else row(durations, 0)
        objective, bound = row(gains, 0), {}
        if limit is not None:
            bound = {"A_ub": [np.append(self.measures[self.is_open], -limit)], "b_ub": [0]}
        size, totals = np.abs(objective).max() or 1, np.append(np.zeros(len(balance)), 1)
        found = linprog(
            -objective / size, A_eq=[*balance, unit], b_eq=totals, options=_TIGHT, **bound
        )
        assert found.success, found.message
        return float(objective @ found.x)


def one_stop(
    start,
    matrix,
    discounts,
    running,
    stopping,
    *,
    ends=False,
    allowed=True,
    measure=0.0,
    horizon=None,
    renews=False,
):
    """The process whose states are (date, level). With no horizon, date 1 stands for the rest.

    `discounts` has an entry for each level, and the other tables broadcast to (dates, levels).
    """
    dates, k = (1 if horizon is None else horizon) + 1, len(matrix)
    date, later = np.arange(dates).repeat(k), np.eye(dates, k=1)
    later[-1, -1] = horizon is None
    discounts, running, stopping, ends, allowed, measure = (
        np.broadcast_to(table, (dates, k)).ravel()
        for table in (discounts, running, stopping, ends, allowed, measure)
    )
    forced, nothing = ends | (date == horizon), np.zeros(dates * k)
    can_stop = forced | (allowed & (date >= renews))
    lasts = 1 - discounts if discounts.min() < 1 else nothing + 1
    return Process(
        np.append(start, nothing[k:]),
        np.array([flow := np.kron(later, matrix), 0 * flow]),
        discounts,
        np.where([~forced, can_stop], [running, stopping], -np.inf),
        np.array([lasts, nothing]) if renews else None,
        np.array([nothing, measure]),
        discounts**date,
    )


def switching(start, matrix, discounts, mode, targets, rewards):
    """The process whose states are (mode, level), from `mode` on.

    `targets` is (actions, modes), where one that is no mode ends the episode, and `rewards` is
    (actions, modes, levels).
    """
    modes = np.arange(targets.shape[1])
    return Process(
        np.kron(modes == mode, start),
        np.array([np.kron(target[:, None] == modes, matrix) for target in targets]),
        np.tile(discounts, len(modes)),
        rewards.reshape(len(targets), -1),
    )
