"""The optimal policy of a finite problem."""

from typing import Any

import numpy as np

from stopenv import Agent, StopEnvError, Training
from stopenv.toolkit import REWARD, Array, UnlistedStateError, simulator_of, solved_states

_SAME = 1e-7  # observations this close, as a share of each column's size, are the same


class ExactAgent(Agent):
    """The optimal policy of a problem that lists its transitions.

    It is registered as `exact`, and has no settings. It solves a `FiniteProblem` by backward
    induction, or by policy iteration if there is no horizon. It also plays several stops and
    switching, and has `margin`.

    Notes
    -----
    Fitting raises `StopEnvError` if the problem does not list its transitions, or if states that
    call for different actions give the same observation. Deciding raises `UnlistedStateError` for a
    state that the transitions never reach.

    Examples
    --------
    >>> from stopenv_agents import ExactAgent
    >>> agent = ExactAgent().fit(stopenv.make("Secretary-v0", candidates=10), effort="low")
    >>> [int(agent.predict([t, (t + 1) / 10, 1])[0]) for t in range(5)]  # the best so far
    [0, 0, 0, 1, 1]
    """

    def learn(self, training: Training) -> None:
        self._known, self._continuation = solved_states(training.simulator)
        self._indexes: dict[int, Any] = {}
        for t, (known, continuation) in enumerate(
            zip(self._known, self._continuation, strict=True)
        ):
            same = self._nearest(t, known)
            if training.simulator.graph.actions:
                size = np.abs(continuation).max()
                differs = np.abs(continuation[:, same] - continuation).max() > _SAME * size
            else:
                stops = known[:, REWARD] > continuation
                differs = (stops[..., same] != stops).any()
            if differs:
                raise StopEnvError(
                    f"At date {t}, states that call for different actions give the same "
                    "observation, so the exact agent cannot tell them apart. Make "
                    f"{training.simulator.name}.observe return the whole state."
                )

    def _served(self, t: int, observations: Array) -> tuple[int, Array]:
        """Return the index of the table for date `t`, and the observations with that table's date.

        With no horizon, one table serves every date.
        """
        if not simulator_of(self).is_endless:
            return t, observations
        observations = observations.copy()
        observations[:, 0] = self._known[0][0, 0]
        return 0, observations

    def _decisions(self, t: int, observations: Array) -> tuple[Array, Array]:
        """Return what `stops` and `margins` give for each row."""
        simulator, (table, listed) = simulator_of(self), self._served(t, observations)
        own = listed[:, : self._known[table].shape[1]].copy()
        own[:, REWARD] = simulator.graph.amounts_in(observations)
        nearest = self._nearest(table, own)
        later = np.atleast_2d(self._continuation[table])[:, nearest]
        if simulator.graph.actions:
            return simulator.best_actions(t, observations, later)
        margins = simulator.rights.at_level(self._known[table][nearest, REWARD] - later, listed)
        return margins > 0, margins

    def _nearest(self, t: int, observations: Array) -> Array:
        """Return each observation's row in table `t`, or raise if one is not listed."""
        from scipy.spatial import KDTree

        name = simulator_of(self).name
        indexes = self._indexes
        if t not in indexes:
            scale = np.abs(self._known[t]).max(axis=0) + 1e-300
            indexes[t] = KDTree(self._known[t] / scale), scale
        index, scale = indexes[t]
        distance, nearest = index.query((observations / scale).clip(-1e9, 1e9))
        if distance.max() > _SAME:
            raise UnlistedStateError(
                f"The exact agent was shown {observations[distance.argmax()].tolist()}, but "
                f"{name}.transitions never lists a state with that observation. If the problem "
                "defines `advance`, make it agree with `transitions`, or remove it."
            )
        return np.asarray(nearest)

    def stops(self, t: int, observations: Array) -> Array:
        return self._decisions(t, observations)[0]

    def margins(self, t: int, observations: Array) -> Array:
        return self._decisions(t, observations)[1]

    def export(self) -> dict[str, Any]:
        return {"observations": self._known, "waiting": self._continuation}

    def restore(self, stored: dict[str, Any]) -> None:
        self._known, self._continuation = stored["observations"], stored["waiting"]
        self._indexes = {}
