"""Longstaff and Schwartz (2001): regress realised rewards on the state, backwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopenv import Training
from stopenv.toolkit import (
    REWARD,
    Array,
    Checked,
    DatedRegression,
    Hinges,
    PathCount,
    Regression,
    Rights,
    Rollouts,
    Rule,
    observed_inputs,
    sizes_for,
    track,
)
from stopenv_agents.relevance import by_correlation
from stopenv_agents.rule_agent import RuleAgent

_FEWEST_IN_THE_MONEY = 50  # with fewer paths in the money, a regression uses every path
_PATHS_FACTOR = 8  # times the expansion's paths, since this method takes no inner samples
_PATHS_PER_INPUT, _PATHS_PER_HINGE = 30, 200  # with fewer, a regression overfits


def backward_induction(
    rewards: Array,
    regress: Callable[[int, Array, Array], Array],
    allowed: Array | None = None,
    rights: Rights | None = None,
    carried: Callable[[int, Array], Array] | None = None,
) -> Array:
    """Run the backward induction, and return what each path earns, shape (n,).

    `rewards` and `allowed` have shape (dates, n). `regress(t, rows, targets)` returns the fitted
    continuation values on those rows. `carried` is `Rollouts.carried`, for a problem with running
    rewards or a discount.

    As in the paper, only the paths in the money enter a regression: here, those whose reward is
    above the least final one, or above 0 if a right may lapse. With several stops, the targets have
    a row for each mode.
    """
    horizon, n = len(rewards) - 1, rewards.shape[1]
    rights = rights or Rights.one(horizon)
    earned = np.zeros((rights.modes, n))
    floor = -np.inf if rights.several or carried else float(rewards[-1].min())
    earned = rights.followed(rewards[-1], earned, rewards[-1] > rights.prices(horizon, earned))
    for t in track(range(horizon - 1, -1, -1), "Regressing"):
        free = np.ones(n, bool) if allowed is None else allowed[t]
        earned = carried(t, earned) if carried else earned
        rows = np.flatnonzero(free & (rewards[t] > rights.floors(floor).min()))
        if len(rows) < min(_FEWEST_IN_THE_MONEY, n / 4):
            rows = np.arange(n)
        continuation = regress(t, rows, earned[:, rows] if rights.several else earned[0, rows])
        uses = np.zeros((rights.levels, n), bool)
        uses[:, rows] = rewards[t, rows] > rights.prices(t, np.atleast_2d(continuation), floor)
        earned = rights.followed(rewards[t], earned, uses & free)
    return earned[0]


def _switching_induction(rollouts: Rollouts, regress: Callable[[int, slice, Array], Array]) -> None:
    """Run the backward induction of a switching problem, on all paths and for every mode."""
    horizon, nothing = rollouts.graph.horizon, np.zeros(1)
    earned = rollouts.earned(horizon, nothing, nothing)
    for t in track(range(horizon - 1, -1, -1), "Regressing"):
        later = rollouts.carried(t, earned)
        earned = rollouts.earned(t, regress(t, slice(None), later), later)


@dataclass(eq=False, kw_only=True)
class LSMAgent(Checked, RuleAgent):
    """Least-squares Monte Carlo, on the same inputs and regression as `ExpansionAgent`.

    It is registered as `lsm`. From the horizon back, it regresses the reward that each path goes on
    to earn on the state, and stops where the reward is above that estimate. It also plays several
    stops and switching, and has `margin`.

    Parameters
    ----------
    paths : int, optional
        The number of training paths, at least 2. By default the effort sets it.
    hinges : int, optional
        The number of hinge functions in each date's regression, from 0 to 128. By default the
        effort sets it, with at most one for each 200 paths.

    Raises
    ------
    StopEnvError
        If a setting is out of range.

    Notes
    -----
    A regression keeps at most one input for each 30 paths, choosing those most correlated with its
    targets. With one stop and no running rewards or discount, the agent never stops early on a
    reward at or under the least that it saw at the horizon.

    References
    ----------
    Longstaff and Schwartz (2001).

    Examples
    --------
    >>> from stopenv_agents import LSMAgent
    >>> env = stopenv.make("Offers-v0", draws=10)
    >>> agent = LSMAgent(paths=20_000).fit(env, effort="low")
    >>> print(f"{stopenv.evaluate(env, agent, effort='low').value.mean:.2f}")
    0.86
    """

    paths: PathCount | None = None
    hinges: Hinges | None = None

    def learn(self, training: Training) -> None:
        sizes, simulator, graph = sizes_for(training), training.simulator, training.simulator.graph
        wanted = self.paths or training.affordable(
            _PATHS_FACTOR * sizes.paths // max(graph.modes // 8, 1)
        )
        rollouts = training.rollouts(training.within_budget(wanted, training.horizon))
        # Realised rewards are noisy targets, which support fewer hinges.
        n = rollouts.allowed.shape[1]
        supported = min(sizes.hinges // 2, n // _PATHS_PER_HINGE)
        hinges = supported if self.hinges is None else self.hinges
        regression = Regression(hinges, sizes.iterations, training.rng("hinges"), training.workers)
        fits = DatedRegression(simulator, regression)

        def regress(t: int, rows: Array | slice, targets: Array) -> Array:
            inputs = observed_inputs(simulator, t, rollouts.observations[t, rows])
            targets = np.atleast_2d(targets)
            if len(inputs) > (most := max(n // _PATHS_PER_INPUT, 2)):
                inputs[by_correlation(inputs, targets[-1])[most:]] = 0  # a fit ignores a constant
            return fits.fit(t, inputs, targets)(inputs)

        rewards = rollouts.observations[..., REWARD]
        if graph.actions:
            _switching_induction(rollouts, regress)
        else:
            carried = rollouts.carried if graph.carries else None
            backward_induction(rewards, regress, rollouts.allowed, simulator.rights, carried)
        self._rule = Rule(fits.fits, np.zeros(training.horizon), graph.floor_for(rewards[-1]))
