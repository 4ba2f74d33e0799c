"""Backward induction, for the optimum of a law and for the value of a given policy.

It imports nothing from stopenv. A *policy* is a function `(t, x, struck, left)` of arrays of one
length, which says who wants to use a right now, with `left` rights and no wait. Arrays of values
have the axes (rights left, dates to wait, struck, level).
"""

from functools import partial

import numpy as np

from generated.grids import Grid

_ROUNDING = 1e-14
_KINK = 3e-5


class Induction:
    """The value of `policy`, or with none that of the best policy."""

    def __init__(self, law, policy=None, fine=False):
        self.law, self._policy, self._tables = law, policy, {}
        self._struck = np.arange(2 if law.rare else 1)[:, None]
        self._left = np.arange(1, law.terms.count + 1)[:, None, None]
        grid, start = Grid(law, fine), np.array([float(law.start)])
        for t in range(law.horizon, -law.scattered, -1):
            nodes, weights = grid.nodes(t, partial(self._decisions, t))
            # The last column is the floor's, or is unused if there is none.
            levels = np.append(law.settled(nodes), nodes[0] if law.floor is None else law.floor)
            self._tables[t] = nodes, weights, self._values(t, levels)
        first = self._expected(-1, start) if law.scattered else self._values(0, start)
        self.value = float(first[-1, 0, 0, 0])

    def gains(self, t, x):
        """What using a right gains over keeping it, shape (rights left - 1, struck, level)."""
        keep, use = self._choices(t, x)
        return use - keep[1:, 0]

    def _expected(self, t, x):
        """The mean of the values at date `t + 1`, given each level at `t`."""
        law = self.law
        if t == law.horizon:
            return np.zeros((law.terms.count + 1, law.terms.refraction, len(self._struck), len(x)))
        nodes, weights, values = self._tables[t + 1]
        kernel = law.motion.density(t, x, nodes) * weights
        kernel /= np.maximum(kernel.sum(axis=1, keepdims=True), 1e-300)
        if law.floor is None:
            means = values[..., :-1] @ kernel.T + np.zeros(len(x))
        else:
            kernel = kernel * law.survival(x[:, None], nodes)
            ended = values[..., -1:]
            means = ended + (values[..., :-1] - ended) @ kernel.T * law.running(x)
        means[:, :, 0] += law.rare_chance(t, x) * (means[:, :, -1] - means[:, :, 0])
        return means

    def _choices(self, t, x):
        """The value of keeping the right in each mode, and of using it where there is no wait."""
        law, later = self.law, self._expected(t, x)
        keep = later[:, np.maximum(np.arange(law.terms.refraction) - 1, 0)]
        keep[1:] += law.earns(x) * (t < law.horizon)
        return keep, law.reward(t, x, self._struck) + later[:-1, -1]

    def _uses(self, t, x, gains=None):
        law = self.law
        if self._policy:
            states = np.broadcast_arrays(x, self._struck, self._left)
            wanted = self._policy(t, *(part.ravel() for part in states)).reshape(states[0].shape)
        else:
            # Rounding must not break a tie one way and then the other along the grid.
            tie = _ROUNDING * (abs(law.offset) + law.scale)
            wanted = (self.gains(t, x) if gains is None else gains) > tie
        return law.uses(t, x, self._left, wanted)

    def _decisions(self, t, x):
        return self._uses(t, x).reshape(-1, len(x))

    def _values(self, t, x):
        values, use = self._choices(t, x)
        values[1:, 0] = np.where(self._uses(t, x, use - values[1:, 0]), use, values[1:, 0])
        return values


class Optimum:
    """The optimal `value`, and a bound on its `error` from a second and coarser grid."""

    def __init__(self, law):
        fine, self._coarse = Induction(law, fine=True), Induction(law)
        rounding = _ROUNDING * law.horizon * law.terms.count * (abs(law.offset) + 100 * law.scale)
        self.value, self.error = fine.value, 2 * abs(fine.value - self._coarse.value) + rounding
        if law.limit and not law.stride and law.motion.noise.name == "normal":
            # Survival has a kink where a step is 0, which no panel can end on. Errors then fall
            # slowly and unevenly, so that two grids may agree by chance.
            self.error += _KINK * law.deviation()

    def gains(self, t, x, struck, left):
        """What using a right gains over keeping it, if the best policy plays on after either."""
        levels, which = np.unique(x, return_inverse=True)
        return self._coarse.gains(t, levels)[left - 1, struck.astype(int), which]
