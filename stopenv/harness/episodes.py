"""Plain episodes: extra episodes without inner samples, which reduce the noise of the scores."""

from collections.abc import Iterator

import numpy as np

from stopenv.core import scoring
from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.episodes import EpisodeBudget, gains_from_episodes
from stopenv.core.process import Process
from stopenv.core.scoring import Played
from stopenv.expansion.fitted.trial import Trial
from stopenv.harness.pooling import Pooled
from stopenv.harness.reality import is_scored_for_real
from stopenv.policies.runner import AgentRunner
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.plan import SamplingPlan

_FEWEST = 30  # the fewest episodes that give a usable standard error

ByAgent = dict[str, Array]


def can_pool(process: Process, sampling: SamplingPlan, agents: dict[str, AgentRunner]) -> bool:
    """Whether plain episodes can be pooled with the evaluation paths, and would help."""
    # Plain episodes would miss a rare event that importance sampling makes the paths meet.
    if sampling.has_rare_events or not gains_from_episodes(process):
        return False
    if process.graph.prices or process.graph.is_endless:  # their values are not plain means
        return False
    return not any(is_scored_for_real(process, runner) for runner in agents.values())


class PlainEpisodes:
    """The plain episodes of one evaluation, and the paths' samples that they are pooled with.

    They are played in the caller's thread, since the agents decide which of them go on.
    """

    def __init__(
        self, agents: dict[str, AgentRunner], process: Process, inner: int, seed: Seed
    ) -> None:
        self._agents, self._process, self._seed = agents, process, seed
        self._budget, self._played = EpisodeBudget(process, inner), 0
        self._maxima: list[Array] = []
        self._values: list[ByAgent] = []
        self._plain: list[ByAgent] = []
        self._rewards: list[ByAgent] = []
        self._pooled: Pooled | None = None

    @property
    def count(self) -> int:
        """The number of episodes that are pooled. It is 0 until there are enough."""
        return self._played if self._played >= _FEWEST else 0

    def note(self, trial: Trial, maxima: Array, plays: dict[str, Played], values: ByAgent) -> None:
        """Record the results on a chunk of evaluation paths."""
        self._budget.note(trial.path, list(plays.values()))
        self._maxima.append(maxima)
        self._values.append(values)
        self._plain.append({name: played.plain(trial.weights) for name, played in plays.items()})
        self._pooled = None

    def catch_up(self, deadline: Deadline, is_last: bool) -> Iterator[dict[str, Played]]:
        """Play the episodes that the paths so far call for. Only the last chunk may be partial."""
        if deadline.has_passed() or not self._is_worthwhile(wanted := self._budget.episodes()):
            return
        size = self._budget.chunk()
        fewest = min(size, _FEWEST) if is_last else size
        while wanted - self._played >= fewest and not deadline.has_passed():
            yield self._play(min(size, wanted - self._played))

    def pooled(self) -> Pooled | None:
        if self._pooled is None and self.count:
            samples = map(_joined, (self._values, self._plain, self._rewards))
            self._pooled = Pooled(np.concatenate(self._maxima), *samples)
        return self._pooled

    def _is_worthwhile(self, episodes: int) -> bool:
        """Whether this many episodes would estimate some agent's value better than the paths do."""
        values, plain = _joined(self._values), _joined(self._plain)
        return any(
            episodes * own.var() > len(own) * plain[name].var() > 0 for name, own in values.items()
        )

    def _play(self, n: int) -> dict[str, Played]:
        seed, information = self._seed.child("episodes", self._played), self._process.information
        policies = [each.policy(n, seed, Workers(), information) for each in self._agents.values()]
        done = scoring.play_episodes(self._process, n, seed.rng("outer"), policies)
        plays = dict(zip(self._agents, done, strict=True))
        self._rewards.append({name: played.rewards for name, played in plays.items()})
        self._played, self._pooled = self._played + n, None
        return plays


def _joined(chunks: list[ByAgent]) -> ByAgent:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
