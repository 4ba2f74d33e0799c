"""Policy A' by nested simulation: stop when `B^k`'s estimate of `-Z^k_t` is under a threshold."""

from dataclasses import dataclass, replace

import numpy as np

from stopenv.core.budget import effort
from stopenv.expansion.nested import recursion, schedule
from stopenv.expansion.nested.guarantee import Guarantee, to_unit
from stopenv.expansion.nested.recursion import Nested, approve, no_maxima
from stopenv.policies.look_ahead import History
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.problems.totals import in_totals, totalled
from stopenv.regression.threshold import tuned_threshold
from stopenv.runtime import progress, states
from stopenv.runtime.seeds import Seed
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

_TUNING_TASKS = 8  # the fewest, so that the workers can share the tuning
_RANGE_PATHS = 10_000  # the paths that estimate the range of the rewards, if it is not given
_SHARE = 0.7  # the share of the effort's simulator calls that goes to tuning and evaluation
_FRUGAL_PATHS = 1_000  # the tuning paths that a budget of steps should afford


@dataclass(frozen=True)
class NestedPolicy:
    """The paper's policy A', by nested simulation with sample sizes of your choice.

    At each date it estimates `Z^depth_t` from inner samples, and stops if `-Z^depth_t` is at most
    that date's threshold. The series starts from the rewards themselves, with no regression. Make
    one with `NestedPolicy.learned`, and call it from a `Planner`.

    Parameters
    ----------
    depth : int
        The level `k` of `Z^k`, from 2 to 64.
    inner : int
        The number of inner samples at every level.
    thresholds : numpy.ndarray
        The threshold of each date, shape (horizon,), in units of the reward.
    floor : float, optional
        The policy never stops early on a reward at or under this.
    """

    depth: int
    inner: int
    thresholds: Array
    floor: float | None = None

    @classmethod
    def learned(
        cls,
        training: Training,
        depth: int,
        inner: int | None = None,
        paths: int | None = None,
        threshold: str | float = "tuned",
        reward_range: list[float] | None = None,
        budget: int | None = None,
    ) -> "NestedPolicy":
        """Choose the sample size and the thresholds for a problem.

        Parameters
        ----------
        training : Training
            The argument of the agent's `learn`.
        depth : int
            The level `k` of `Z^k`, from 2 to 64.
        inner : int, optional
            The number of inner samples at every level. By default it follows the effort.
        paths : int, optional
            The number of paths that tune the thresholds. By default it follows the effort.
        threshold : {"tuned", "paper"} or float, default "tuned"
            `"tuned"` chooses a threshold for each date, from the horizon back. `"paper"` takes
            `U / (depth - 1)` from Corollary 1, where `U` is the range of the rewards. A number is
            used at every date.
        reward_range : pair of float, optional
            `(low, high)`, which gives `U` for `"paper"`. By default `U` comes from a sample.
        budget : int, optional
            The most simulator calls for the tuning. The default is about ten minutes of one core.

        Returns
        -------
        NestedPolicy
            The policy.

        Raises
        ------
        StopEnvError
            If the tuning would exceed `budget`.
        """
        nested, usual = _default_sizes(training, depth)
        nested = replace(nested, inner=inner or nested.inner)
        if threshold == "tuned":
            per_path = nested.calls_per_path(depth)
            paths = training.within_budget(paths or usual, per_path)
            approve(training.simulator, paths * per_path, budget, depth)
            return cls._tuned(training, nested, depth, paths)
        level = fixed_threshold(training, depth, threshold, reward_range)
        return cls(depth, nested.inner, np.full(training.horizon, level))

    @classmethod
    def _tuned(cls, training: Training, nested: Nested, depth: int, paths: int) -> "NestedPolicy":
        """The policy whose thresholds are chosen backwards, each the best given the later ones."""
        chunks = spans(paths, min(recursion.chunk_paths(nested, depth), -(-paths // _TUNING_TASKS)))

        def simulate(rows: slice) -> Array:
            rng = training.rng("tuning", rows.start)
            return np.array(nested.along_fresh_paths(depth, rows.stop - rows.start, rng)[:2])

        done = progress.track(training.workers.stream(simulate, chunks), "Tuning", len(chunks))
        rewards, z = np.concatenate(list(done), axis=2)
        earned, thresholds = rewards[-1], np.zeros(training.horizon)
        floor = float(earned.min())
        for t in reversed(range(training.horizon)):
            if (free := rewards[t] > floor).any():
                thresholds[t] = tuned_threshold(
                    -z[t, free], (rewards[t] - earned)[free], evidence=0
                )
            earned = np.where(free & (-z[t] <= thresholds[t]), rewards[t], earned)
        return cls(depth, nested.inner, thresholds, floor)

    def steps_per_episode(self, simulator: Simulator) -> int:
        """Return the cost of one episode's look-ahead.

        Parameters
        ----------
        simulator : Simulator
            The problem's simulator.

        Returns
        -------
        int
            The number of simulator calls in an episode that reaches the horizon.
        """
        return sum(Nested(simulator, self.inner).calls(self.depth))

    def approve(self, simulator: Simulator, budget: int | None) -> None:
        """Check that one episode's look-ahead fits within a budget.

        Parameters
        ----------
        simulator : Simulator
            The problem's simulator.
        budget : int or None
            The most simulator calls, or None for about ten minutes of one core.

        Raises
        ------
        StopEnvError
            If one episode would exceed `budget`, or the depth is over 64.
        """
        approve(simulator, self.steps_per_episode(simulator), budget, self.depth)

    def decide(self, t: int, history: History) -> Array:
        """Decide which episodes stop now.

        It must be called at every date from 0 on, since it keeps running maxima in `history.kept`.

        Parameters
        ----------
        t : int
            The date, before the horizon.
        history : History
            The `n` episodes that are under way, as `Planner.decide` receives them.

        Returns
        -------
        numpy.ndarray
            Whether each episode stops, shape (n,).
        """
        nested = Nested(process := in_totals(history.simulator), self.inner)
        state = totalled(history.simulator, history.states)[t]
        maxima = history.kept.setdefault("maxima", no_maxima(self.depth, len(history)).T)

        def estimate(part: slice) -> Array:
            own = np.ascontiguousarray(maxima[part].T)
            z = nested.levels(t, states.take(state, part), own, history.seed.rng(t, part.start))
            maxima[part] = own.T
            return z

        parts = spans(len(maxima), recursion.chunk_paths(nested, self.depth))
        near = -np.concatenate(history.workers.map(estimate, parts)) <= self.thresholds[t]
        if self.floor is None:
            return near
        return near & (process.reward(t, state) > self.floor)


class GuaranteedPolicy:
    """The paper's policy A', with the depth, sample sizes and threshold of section EC.4.5.

    Its expected reward is within the guarantee's `epsilon` of the optimum (Theorems 4 and 6). The
    cost is astronomical for almost any problem, so call `approve` before `decide`.

    Parameters
    ----------
    simulator : Simulator
        The simulator of a problem with one stop and a horizon.
    guarantee : Guarantee
        The accuracy. Its `delta` is not used, since the guarantee is on an expectation.

    Raises
    ------
    StopEnvError
        If the rewards have no `reward_range`, and their moments give no level to truncate them at.

    Warns
    -----
    StopEnvWarning
        If the guarantee is void, because moments or a shift had to be estimated.
    """

    def __init__(self, simulator: Simulator, guarantee: Guarantee) -> None:
        self._unit = to_unit(simulator, guarantee, Seed(0))

    def steps_per_episode(self, simulator: Simulator) -> int:
        """Return the cost of one episode's look-ahead.

        Parameters
        ----------
        simulator : Simulator
            The problem's simulator.

        Returns
        -------
        int
            The number of simulator calls in an episode that reaches the horizon. Above depth 64 it
            is only a lower bound.
        """
        return self._unit.count.a_prime(self._unit.epsilon)

    def approve(self, simulator: Simulator, budget: int | None) -> None:
        """Check that one episode's look-ahead fits within a budget.

        Parameters
        ----------
        simulator : Simulator
            The problem's simulator.
        budget : int or None
            The most simulator calls, or None for about ten minutes of one core.

        Raises
        ------
        StopEnvError
            If one episode would exceed `budget`, or the depth is over 64.
        """
        depth, _ = schedule.plan_of_a_prime(simulator.horizon, self._unit.epsilon)
        approve(simulator, self.steps_per_episode(simulator), budget, depth)

    def decide(self, t: int, history: History) -> Array:
        """Decide which episodes stop now.

        It must be called at every date from 0 on, since it may keep shifts in `history.kept`.

        Parameters
        ----------
        t : int
            The date, before the horizon.
        history : History
            The `n` episodes that are under way, as `Planner.decide` receives them.

        Returns
        -------
        numpy.ndarray
            Whether each episode stops, shape (n,).
        """
        unit, process = self._unit, history.simulator
        past = list(totalled(process.plain, [process.inner(state) for state in history.states]))
        if unit.shifted:
            shifts = history.kept.setdefault(
                "shifts", np.zeros((len(history), 2, unit.shifted.horizon))
            )
            lifted = [(state, *shifts[..., s].T) for s, state in enumerate(past[:-1])]
            today = unit.shifted.lift(
                t, past[-1], lifted[-1] if t else None, history.seed.rng("shift", t)
            )
            past, shifts[..., t] = [*lifted, today], np.transpose(today[1:])
        before = unit.process.steps
        stop = schedule.algorithm_a_prime(
            unit.process, past, unit.epsilon, history.seed.child(t), history.workers
        )
        history.simulator.count(unit.process.steps - before)
        return stop


def fixed_threshold(
    training: Training, depth: int, threshold: str | float, reward_range: list[float] | None
) -> float:
    """The threshold as a number: the one given, or that of Corollary 1 for "paper"."""
    if threshold != "paper":
        return float(threshold)
    seen = reward_range or training.rollouts(training.affordable(_RANGE_PATHS)).totals()
    return float(np.ptp(seen)) / (depth - 1)


def _default_sizes(training: Training, depth: int) -> tuple[Nested, int]:
    """The inner sample and the tuning paths that leave time for a default evaluation."""
    simulator = training.simulator
    evaluation = effort.plan(simulator, training.effort).evaluation_paths
    calls = effort.affordable_steps(simulator, effort.allowance(training.effort))
    nested = recursion.affordable(simulator, depth, _SHARE * calls, 2 * evaluation)
    if training.steps is not None:
        frugal = recursion.affordable(simulator, depth, training.steps, _FRUGAL_PATHS)
        nested = min(nested, frugal, key=lambda option: option.inner)
    return replace(nested, process=in_totals(simulator)), evaluation
