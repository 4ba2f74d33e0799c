"""Policy A' on `Z - M`, restarted at each date. The fit decides all but the close calls."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stopenv.core.budget import effort
from stopenv.core.budget.sizes import Sizes
from stopenv.expansion.fitted.fitting import DEPTH, fitted
from stopenv.expansion.fitted.martingale import Martingale, SeriesFeatures
from stopenv.expansion.fitted.rule import Rule, margins
from stopenv.expansion.nested.close_calls import CloseCalls, bands_of
from stopenv.expansion.nested.policy import fixed_threshold
from stopenv.expansion.nested.recursion import COUNTED_DEPTH, approve
from stopenv.expansion.nested.reduced import Point, Reduced
from stopenv.policies.look_ahead import History
from stopenv.policies.training import Training
from stopenv.problems.simulator import Simulator
from stopenv.runtime import progress, states
from stopenv.runtime.schemas import Schema
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans
from stopenv.sampling.importance.generators import TailProposal
from stopenv.sampling.importance.plan import SamplingPlan

_WIDEST = 0.5  # no look-ahead overturns a margin of more than so many bands
_DEEPER_INNER = 4  # the inner samples at each level below the first
_LEAST_INNER, _MOST_INNER = 2, 64  # the range of the default inner samples at the first level
_NO_BUDGET = 10**30  # the harness enforces a planner's budget itself
_PILOT = 64  # the most episodes that measure the cost of looking ahead
_BATCH_ROWS = 4_096  # the inner samples in one task
# The bands, the pilot and the tuning may each take the steps that are left, divided by this.
_STAGES = 3
_FIT_PATHS_PER_BAND_PATH, _FEWEST_BAND_PATHS = 32, 32  # the size of the sample for the bands
_SCORED_PER_TUNED = 4  # evaluation paths for each tuning path, by default
_TUNING_TASKS, _TASK_PATHS = 4, 512  # the fewest tasks of the tuning, and the most paths in one
_FEWEST_CALLS = 30  # with fewer close calls to tune on, the policy never looks ahead
_REACH = 2.5  # standard deviations of the look-ahead's correction, within which a call is close
_SCHEMA = Schema(
    *("rule", "weights", "floor", "stretches", "siblings", "depth", "inner", "bands"),
    *("reach", "trust", "offset", "threshold", "steps"),
)


@dataclass(frozen=True)
class RestartedPolicy:
    """Policy A' on `Z - M` for a fitted martingale `M`, restarted at each date.

    A fitted `Rule` takes the clear decisions. On a close call, inner samples estimate the
    continuation value `E[max_{s>t} (Z_s - M_s + M_t) | F_t]`. That estimate is noisy and too high,
    so the policy only moves the fitted value part of the way towards it, and stops if `Z_t` is
    above the result. Make one with `RestartedPolicy.learned`, and call it from a `Planner`. Members
    that are not listed here are internal.

    Parameters
    ----------
    rule : Rule
        The fitted policy, whose continuation values `C_t` also give the martingale.
    weights : numpy.ndarray
        The coefficients of `M` on the increments of `max(Z_t, C_t)`, `Z_t` and `C_t`, shape
        (horizon + 1, 3).
    floor : float
        Dates with a reward at or under this are left out of the maximum.
    stretches : dict
        The importance-sampling proposals for inner samples, by the index of the random draw within
        a step. It is empty if the problem has no rare event.
    siblings : int
        The number of inner samples for each increment of `M`.
    depth : int
        The level `k` of `Z^k`, from 2 to 64.
    inner : int
        The number of inner paths at the first level. Deeper levels take 4.
    bands : numpy.ndarray
        The fit's uncertainty at each date, shape (horizon + 1,). A band is four times the root mean
        square error of its forecast of the greatest `Z - M` to come.
    reach : float, default 0.5
        A decision is a close call if its fitted margin is within this many bands of 0.
    trust : float, default 0.0
        The share of the way, from 0 to 1, that the fitted value moves towards the estimate.
    offset : float, default 0.0
        The number of bands added to the continuation value on a close call, against the bias.
    threshold : float, optional
        If given, it replaces `trust` and `offset`: a close call stops if `-Z^depth_t` is at most
        this, for the series of `Z - M` from date `t` on.
    steps : int, default 0
        The measured number of simulator calls that an episode's look-ahead takes.

    Methods
    -------
    learned(training, sizes, depth, inner, paths, threshold, reward_range, budget)
        Fit the rule and the martingale, and tune the look-ahead.
    decide(t, history)
        Decide which episodes stop now.
    steps_per_episode(simulator)
        Return the cost of one episode's look-ahead.
    approve(simulator, budget)
        Check that one episode fits within a budget.
    export()
        Return the policy as plain data.
    restored(stored)
        Rebuild a policy from that data.
    """

    rule: Rule
    weights: Array
    floor: float
    stretches: dict[int, TailProposal]
    siblings: int
    depth: int
    inner: int
    bands: Array
    reach: float = _WIDEST
    trust: float = 0.0
    offset: float = 0.0
    threshold: float | None = None
    steps: int = 0

    @classmethod
    def learned(
        cls,
        training: Training,
        sizes: Sizes,
        depth: int,
        inner: int | None = None,
        paths: int | None = None,
        threshold: str | float = "tuned",
        reward_range: list[float] | None = None,
        budget: int | None = None,
    ) -> "RestartedPolicy":
        """Fit the rule and the martingale, and tune the look-ahead.

        Parameters
        ----------
        training : Training
            The argument of the agent's `learn`. Its problem must have one stop and a horizon.
        sizes : Sizes
            The sample sizes of the fit, from `sizes_for`.
        depth : int
            The level `k` of `Z^k`, from 2 to 64.
        inner : int, optional
            The number of inner paths at the first level. The default is from 2 to 64, by the
            effort.
        paths : int, optional
            The number of paths that tune the look-ahead. By default it follows `sizes`.
        threshold : {"tuned", "paper"} or float, default "tuned"
            `"tuned"` learns `trust`, `offset` and `reach` by regression. `"paper"` takes the
            threshold `U / (depth - 1)`, where `U` is the range of the rewards. A number is the
            threshold itself.
        reward_range : pair of float, optional
            `(low, high)`, which gives `U` for `"paper"`. By default `U` comes from a sample.
        budget : int, optional
            The most simulator calls for the tuning. The default is about ten minutes of one core.

        Returns
        -------
        RestartedPolicy
            The policy.

        Raises
        ------
        StopEnvError
            If the tuning would exceed `budget`.
        """
        limit, level = training.simulator.steps + (training.steps or math.inf), None
        if threshold != "tuned":
            level = fixed_threshold(training, depth, threshold, reward_range)
        expansion = fitted(training, sizes, DEPTH)
        martingale = expansion.martingale
        assert martingale is not None and martingale.weights is not None
        policy = cls(
            expansion.rule,
            martingale.weights,
            martingale.floor,
            martingale.features.sampling.for_look_ahead(),
            siblings=2 * sizes.inner,
            depth=depth,
            inner=_LEAST_INNER,
            bands=np.zeros(training.horizon + 1),
            reach=_WIDEST if level is None else 1.0,
            threshold=level,
        )
        return policy._sized(training, sizes, inner, paths, budget, limit)

    def _sized(
        self,
        training: Training,
        sizes: Sizes,
        inner: int | None,
        paths: int | None,
        budget: int | None,
        limit: float,
    ) -> "RestartedPolicy":
        """This policy with its bands, inner samples and tuning set, within `limit` steps."""
        simulator, walk = training.simulator, training.horizon * (self.siblings + 1)

        def affordable(wanted: int, steps_each: float) -> int:
            return int(min(wanted, (limit - simulator.steps) / _STAGES / steps_each))

        wanted = max(sizes.paths // _FIT_PATHS_PER_BAND_PATH, _FEWEST_BAND_PATHS)
        if not walk or (n := affordable(wanted, walk)) <= 0:
            return self
        policy = replace(self, bands=bands_of(self.reduced(simulator), n, training.rng("bands")))
        per_inner = float(
            walk * training.horizon
        )  # an episode's steps for each inner path, at worst
        if n := affordable(min(_PILOT, n), walk + _LEAST_INNER * per_inner):
            deeper = _DEEPER_INNER ** min(self.depth - 2, COUNTED_DEPTH)
            approve(simulator, deeper * walk, budget, self.depth)
            per_inner = policy._trial(training, n, "pilot")[1] / _LEAST_INNER
        allowed = effort.affordable_steps(simulator, effort.allowance(training.effort))
        most = min(allowed, budget or allowed) / sizes.evaluation_paths / max(per_inner, 1)
        usual = 2 ** int(math.log2(min(max(most, _LEAST_INNER), _MOST_INNER)))
        policy = replace(policy, inner=inner or usual)
        per_episode = policy.inner * per_inner
        if self.threshold is None:
            n = affordable(paths or sizes.evaluation_paths // _SCORED_PER_TUNED, walk + per_episode)
            approve(simulator, int(n * (walk + per_episode)), budget, self.depth)
            policy = policy._tuned(training, n)
        return replace(policy, steps=int(per_episode * policy.reach / self.reach))

    def _tuned(self, training: Training, paths: int) -> "RestartedPolicy":
        """This policy, tuned by regressing what continuing earned on its inner estimate."""
        chunks = spans(paths, min(-(-paths // _TUNING_TASKS), _TASK_PATHS)) if paths > 0 else []
        done = training.workers.stream(
            lambda rows: self._trial(training, rows.stop - rows.start, rows.start)[0], chunks
        )
        estimated, earned = np.hstack(
            [np.empty((2, 0)), *progress.track(done, "Tuning", len(chunks))]
        )
        if len(estimated) < _FEWEST_CALLS or not (deviation := estimated.std()):
            return replace(self, reach=0.0)
        slope = np.mean((estimated - estimated.mean()) * earned) / deviation**2
        residuals = earned - earned.mean() - slope * (estimated - estimated.mean())
        trust = min(
            max(_shrunk(slope, (estimated - estimated.mean()) * residuals / deviation**2), 0.0), 1.0
        )
        shift = _shrunk(earned.mean(), residuals)
        return replace(
            self,
            trust=float(trust),
            offset=float(shift - trust * estimated.mean()),
            reach=float(min(abs(shift) + _REACH * trust * deviation, _WIDEST)),
        )

    def _trial(self, training: Training, n: int, name: object) -> tuple[Array, float]:
        """The close calls in `n` episodes of the fitted rule, and an episode's look-ahead steps.

        The array, shape (2, calls), holds the nested estimate and what continuing earned. Both are
        measured from the fitted continuation value, in bands.
        """
        calls = self._close_calls(training.simulator, training.rng("tuning", name))
        (points, steps), running = calls.reduced.dates(n, calls.rng), np.ones(n, bool)
        stops, close = [], {}
        for t, point in enumerate(points[:-1]):
            stops.append((margin := self._margins(t, point)) > 0)
            if len(rows := np.flatnonzero(running & self._is_close(t, margin))):
                close[t] = states.take(point, rows), rows, margin[rows]
            running &= ~stops[t]
        if not close:
            return np.empty((2, 0)), 0.0
        estimated = calls.continuation(
            {t: each[0] for t, each in close.items()}, self.depth, self.inner
        )
        continuing, z = np.empty((len(steps), n)), points[-1].z
        for t in reversed(range(len(steps))):
            continuing[t] = steps[t].of(z)
            z = np.where(stops[t], points[t].z, continuing[t])
        fit = np.concatenate([point.z - margin for point, _, margin in close.values()])
        earned = np.concatenate([continuing[t, rows] for t, (_, rows, _) in close.items()])
        bands = np.concatenate([np.full(len(each[1]), self.bands[t]) for t, each in close.items()])
        return (np.array([estimated, earned]) - fit) / bands, calls.steps / n

    def decide(self, t: int, history: History) -> Array:
        """Decide which episodes stop now.

        Parameters
        ----------
        t : int
            The date, before the horizon.
        history : History
            The `n` episodes that are under way, as `Planner.decide` receives them. Only its states
            at date `t` are used.

        Returns
        -------
        numpy.ndarray
            Whether each episode stops, shape (n,).
        """
        point = self.reduced(history.simulator).restarted(t, history.states[t])
        margin = self._margins(t, point)

        def settled(part: slice) -> Array:
            calls = self._close_calls(history.simulator, history.seed.rng(t, part.start))
            own, fit = states.take(point, rows[part]), margin[rows[part]]
            if self.threshold is not None:
                return calls.levels(t, own, self.depth, self.inner) >= -self.threshold
            surprise = calls.continuation({t: own}, self.depth, self.inner) - (own.z - fit)
            return fit > self.trust * surprise + self.offset * self.bands[t]

        stop = margin > 0 if self.threshold is None else (margin >= 0) & (self.threshold >= 0)
        if len(rows := np.flatnonzero(self._is_close(t, margin))):
            parts = spans(len(rows), _BATCH_ROWS // self.inner)
            stop[rows] = np.concatenate(history.workers.map(settled, parts))
        return stop

    def _margins(self, t: int, point: Point) -> Array:
        """The fit's margins at `M = 0`: -inf where a stop is ruled out, inf where it is forced."""
        slack = self.rule.thresholds[t] if self.threshold is None else self.threshold
        found = margins(point.z, point.continuation - slack, self.rule.floor)
        return np.where(np.isfinite(point.ahead), found, np.inf)

    def _is_close(self, t: int, margin: Array) -> Array:
        return np.abs(margin) < self.reach * self.bands[t]

    def reduced(self, simulator: Simulator) -> Reduced:
        """The process `Z - M` of this policy's martingale."""
        sampling = SamplingPlan(tail_proposals=self.stretches)
        features = SeriesFeatures(simulator, dict(self.rule.continuation), sampling)
        return Reduced(Martingale(features, self.weights, self.floor), self.siblings)

    def _close_calls(self, simulator: Simulator, rng: np.random.Generator) -> CloseCalls:
        return CloseCalls(self.reduced(simulator), _DEEPER_INNER, self.bands, rng, _NO_BUDGET)

    def steps_per_episode(self, simulator: Simulator) -> int:
        """Return the cost of one episode's look-ahead.

        Parameters
        ----------
        simulator : Simulator
            The problem's simulator.

        Returns
        -------
        int
            The number of simulator calls in an average episode, as measured by `learned`.
        """
        return self.steps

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
        approve(simulator, self.steps, budget, self.depth)

    def export(self) -> dict[str, Any]:
        """Return the policy as plain data, for an agent's `export`.

        Returns
        -------
        dict
            Numbers and arrays, in nested lists and dicts. `restored` reads it.
        """
        stretches = [
            {"place": place, "shares": each.shares, "depths": each.depths}
            for place, each in self.stretches.items()
        ]
        return _SCHEMA.stored(self) | {"rule": self.rule.export(), "stretches": stretches}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "RestartedPolicy":
        """Rebuild a policy from plain data.

        Parameters
        ----------
        stored : dict
            What `export` returned.

        Returns
        -------
        RestartedPolicy
            The policy.
        """
        stretches = {
            each["place"]: TailProposal(tuple(each["shares"]), tuple(each["depths"]))
            for each in stored["stretches"]
        }
        rule = Rule.restored(stored["rule"])
        return replace(cls(**_SCHEMA.fields(stored)), rule=rule, stretches=stretches)


def _shrunk(estimate: float, influences: Array) -> float:
    """An estimate, shrunk towards 0 by its own noise. `influences` give its standard error."""
    noise = np.mean(influences**2) / len(influences)
    return estimate * max(1 - noise / estimate**2, 0.0) if estimate else 0.0
