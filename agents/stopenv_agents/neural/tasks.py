"""What a reinforcement learner is shown, and how its network's answer becomes a decision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.toolkit import REWARD, Array, Rollouts, Simulator
from stopenv_agents.neural.encoding import Encoder, with_modes, with_rights

_SWITCHING_SPACING = 8  # dates between actions, as an untrained policy should take them


@dataclass(frozen=True)
class StoppingTask:
    """The RL task of one or several stops. A `policy` is positive on the rows that stop."""

    simulator: Simulator
    encoder: Encoder
    floor: float  # no early stop on a reward at or under it

    @classmethod
    def fitted(cls, simulator: Simulator, rollouts: Rollouts) -> "StoppingTask":
        floor = simulator.graph.floor_for(rollouts.observations[-1, :, REWARD])
        return cls(simulator, Encoder.fitted(simulator, rollouts.observations), floor)

    @classmethod
    def restored(cls, simulator: Simulator, stored: dict[str, Any]) -> "StoppingTask":
        return cls(simulator, Encoder.restored(stored["encoder"]), float(stored["floor"]))

    def export(self) -> dict[str, Any]:
        return {"encoder": self.encoder.export(), "floor": self.floor}

    @property
    def spacing(self) -> int:
        """The dates between stops, as an untrained policy should take them."""
        return self.simulator.rights.decisions // self.simulator.rights.levels

    def episodes(
        self, encoded: Array, rollouts: Rollouts, num_envs: int, rng: np.random.Generator
    ) -> Any:
        from stopenv_agents.neural.episodes import StoppingEpisodes

        return StoppingEpisodes(encoded, rollouts, self.simulator.rights, num_envs, rng)

    def decide(self, policy: Any, t: int, observations: Array) -> Array:
        encoded = self.encoder(self.simulator, t, observations)
        held = self.simulator.rights.held(observations)
        return self._wants(policy, t, encoded, observations[:, REWARD], held)

    def _wants(self, policy: Any, t: int, encoded: Array, rewards: Array, held: Array) -> Array:
        rights = self.simulator.rights
        floors = rights.floors(self.floor)[rights.level(held)]
        return (policy(with_rights(encoded, rights, t, held)) > 0) & (rewards > floors)

    def earned(self, policy: Any, encoded: Array, rollouts: Rollouts, paths: slice) -> float:
        """The mean reward of `policy` on these `paths`."""
        rights, allowed = self.simulator.rights, rollouts.allowed[:, paths]
        rewards, n = rollouts.observations[:, paths, REWARD], allowed.shape[1]
        earned, held, scales = np.zeros(n), rights.fresh(n), np.ones(n)
        for t, reward in enumerate(rewards):
            wanted = self._wants(policy, t, encoded[t, paths], reward, held) & allowed[t]
            uses = rights.uses(t, held, wanted) & (held[:, 0] > 0)
            held = rights.after(held, uses)
            earned += scales * (reward * uses + rollouts.running[t, paths] * (held[:, 0] > 0))
            scales *= rollouts.discounts[t, paths]
        return float(earned.mean())


@dataclass(frozen=True)
class SwitchingTask:
    """The RL task of switching.

    A `policy` gives each encoded row's action. With two actions, it may instead give a number that
    is positive for the second.
    """

    simulator: Simulator
    encoder: Encoder
    scale: float  # the typical size of an action's reward

    spacing = _SWITCHING_SPACING

    @classmethod
    def fitted(cls, simulator: Simulator, rollouts: Rollouts) -> "SwitchingTask":
        squares = [np.mean(table[np.isfinite(table)] ** 2) for table in rollouts.rewards]
        scale = float(np.sqrt(np.nanmedian(squares))) or 1.0
        return cls(simulator, Encoder.fitted(simulator, rollouts.observations), scale)

    @classmethod
    def restored(cls, simulator: Simulator, stored: dict[str, Any]) -> "SwitchingTask":
        return cls(simulator, Encoder.restored(stored["encoder"]), float(stored["scale"]))

    def export(self) -> dict[str, Any]:
        return {"encoder": self.encoder.export(), "scale": self.scale}

    @property
    def _graph(self) -> Any:
        return self.simulator.graph

    def episodes(
        self, encoded: Array, rollouts: Rollouts, num_envs: int, rng: np.random.Generator
    ) -> Any:
        from stopenv_agents.neural.episodes import SwitchingEpisodes

        return SwitchingEpisodes(encoded, rollouts, self.scale, num_envs, rng)

    def decide(self, policy: Any, t: int, observations: Array) -> Array:
        encoded, graph = self.encoder(self.simulator, t, observations), self._graph
        return self._wants(
            policy, encoded, graph.modes_in(observations), graph.offers_in(observations)
        )

    def _wants(self, policy: Any, encoded: Array, modes: Array, offers: Array) -> Array:
        answer = policy(with_modes(encoded, self._graph.modes, modes, offers / self.scale))
        actions = answer if answer.dtype.kind == "i" else answer > 0
        return np.minimum(actions, len(self._graph.actions) - 1)

    def earned(self, policy: Any, encoded: Array, rollouts: Rollouts, paths: slice) -> float:
        """The mean reward of `policy` on these `paths`."""
        graph, at = self._graph, np.arange(encoded.shape[1])[paths]
        n, modes, scales, total = len(at), np.full(len(at), graph.start), np.ones(len(at)), 0.0
        for t, table in enumerate(rollouts.rewards):
            if not len(at):
                break
            offers = graph.offers(t, modes, table, at)
            paid, modes = graph.taken(
                t, modes, offers, self._wants(policy, encoded[t, at], modes, offers)
            )
            total, going = total + scales @ paid, modes >= 0
            at, modes, scales = at[going], modes[going], (scales * rollouts.discounts[t, at])[going]
        return float(total / n)


def task_for(simulator: Simulator) -> type[StoppingTask] | type[SwitchingTask]:
    return SwitchingTask if simulator.graph.actions else StoppingTask
