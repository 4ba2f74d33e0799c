"""Policy A' of Chen and Goldberg's expansion, fitted or nested."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import Field

from stopenv import Planner, StopEnvError, Training
from stopenv.expansion import Guarantee
from stopenv.toolkit import (
    Array,
    Checked,
    Depth,
    GuaranteedPolicy,
    Hinges,
    History,
    Inner,
    NestedPolicy,
    Pair,
    PathCount,
    RestartedPolicy,
    Share,
    fit_expansion,
    name_as,
    simulator_of,
    sizes_for,
)
from stopenv_agents.rule_agent import RuleAgent

Budget = Annotated[int, Field(ge=0, le=10**30)]
Method = Literal["fitted", "nested"]
_NESTED_KEYS = ("depth", "inner", "thresholds", "floor")  # what a `NestedPolicy` stores
# Inner samples are halved until the steps of a date are this many times their number squared.
_STEPS_PER_INNER_SQUARED = 64


@dataclass(eq=False, kw_only=True)
class ExpansionAgent(Checked, RuleAgent):
    """The policy of `solve`: Chen and Goldberg's policy A', from a regression of the value.

    It is registered as `expansion`. By default it regresses the continuation value from the horizon
    back, using inner samples, and stops when the reward is within a threshold of that value. It
    plays every kind of problem, and has `margin`.

    With `method="nested"` it is instead a `Planner`, also registered as `expansion-nested`, which
    estimates the paper's `Z^depth` by nested simulation as it decides. That method needs a problem
    with one stop and a horizon, and has no `margin`.

    Parameters
    ----------
    method : {"fitted", "nested"}, default "fitted"
        Whether to decide by the regression alone, or to look ahead by nested simulation.
    depth : int, optional
        Fitted: the most terms of the series, by default 30. Nested: the term `k` whose `Z^k`
        decides, at least 2 and by default 2.
    paths : int, optional
        Fitted: the number of training paths. Nested: the number of paths on which the thresholds
        are tuned. At least 2. By default the effort sets it.
    inner : int, optional
        The number of inner samples of each state, from 1 to 65,536. By default the effort sets it.
    hinges : int, optional
        The number of hinge functions in each date's regression, from 0 to 128. By default the
        effort sets it, and the fit may grow. The nested method takes it only from a fitted start.
    threshold : {"tuned", "paper"} or float, default "tuned"
        Nested only. The policy stops when `-Z^depth` is at most the threshold. `"tuned"` learns it
        on separate paths. `"paper"` is `U / (depth - 1)`, where `U` is the width of the range of
        the rewards; that is far too loose at any depth that nesting reaches. A number applies at
        every date.
    epsilon : float, optional
        Nested only. The accuracy, between 0 and 1, for which to use the paper's guaranteed depth,
        sample sizes and threshold; see `Guarantee`. Leave out `depth`, `paths`, `inner` and
        `threshold` with it.
    reward_range : pair of float, optional
        Nested only. The least and the greatest possible reward, for `epsilon` or
        `threshold="paper"`.
    moments : pair of float, optional
        Nested only. The first two moments of a path's greatest reward, for `epsilon` with unbounded
        rewards.
    budget : int, optional
        Nested only. The most simulator steps of a run. By default, about ten minutes of one core.
    start : {"zero", "fitted"}, optional
        Nested only. Whether the series starts from the rewards, as in the paper, or from the
        rewards less a fitted martingale. The default is `"fitted"`, unless `threshold` or `epsilon`
        is given.

    Raises
    ------
    StopEnvError
        If a setting is out of range, or does not go with `method` or with another setting.

    References
    ----------
    Chen and Goldberg, "Polynomial time algorithm for optimal stopping with fixed accuracy", arXiv
    1807.02227.

    Examples
    --------
    >>> from stopenv_agents import ExpansionAgent
    >>> env = stopenv.make("Offers-v0", draws=10)
    >>> agent = ExpansionAgent().fit(env, effort="low")
    >>> print(f"{stopenv.evaluate(env, agent, effort='low').value.mean:.2f}")
    0.86
    >>> isinstance(ExpansionAgent(method="nested"), stopenv.Planner)
    True
    """

    method: Method = "fitted"
    depth: Depth | None = None
    paths: PathCount | None = None
    inner: Inner | None = None
    hinges: Hinges | None = None
    threshold: Literal["tuned", "paper"] | float = "tuned"
    epsilon: Share | None = None
    reward_range: Pair | None = None
    moments: Pair | None = None
    budget: Budget | None = None
    start: Literal["zero", "fitted"] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "method":
            _follow_method(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_BASES.get(type(self), type(self)),), vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _follow_method(self)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_settings()

    def learn(self, training: Training) -> None:
        sizes = _sizes(training, paths=self.paths, inner=self.inner, hinges=self.hinges)
        self._rule = fit_expansion(training, sizes, self.depth).rule

    def _check_settings(self) -> None:
        nested_only = (self.epsilon, self.reward_range, self.moments, self.budget, self.start)
        if (self.threshold, *nested_only) != ("tuned", *[None] * 5):
            raise StopEnvError(
                "The settings start, threshold, epsilon, reward_range, moments and budget apply "
                "only to the nested method. Add method='nested', or leave them out."
            )


@dataclass(eq=False, kw_only=True)
class NestedExpansionAgent(Planner, ExpansionAgent):
    """Chen and Goldberg's policy A' by nested simulation, which looks ahead as it decides.

    This is the class of `ExpansionAgent(method="nested")`, which documents the settings.
    """

    method: Method = "nested"
    budget: Budget | None = None

    remembers = False

    def learn(self, training: Training) -> None:
        depth, tuning = self.depth or 2, (self.inner, self.paths, self.threshold)
        limits = self.reward_range, self.budget
        self._policy: GuaranteedPolicy | NestedPolicy | RestartedPolicy
        if self._starts_fitted():
            sizes = _sizes(training, parts=2, hinges=self.hinges)
            self._policy = RestartedPolicy.learned(training, sizes, depth, *tuning, *limits)
        else:
            self._policy = self._guaranteed() or NestedPolicy.learned(
                training, depth, *tuning, *limits
            )
        self._policy.approve(training.simulator, self.budget)

    def decide(self, t: int, history: History) -> Array:
        return self._policy.decide(t, history)

    def steps_per_episode(self) -> int:
        return self._policy.steps_per_episode(simulator_of(self))

    def export(self) -> dict[str, Any]:
        if isinstance(self._policy, RestartedPolicy):
            return {"restarted": self._policy.export()}
        if isinstance(self._policy, GuaranteedPolicy):
            return {"nested": None}
        return {"nested": {key: getattr(self._policy, key) for key in _NESTED_KEYS}}

    def restore(self, stored: dict[str, Any]) -> None:
        if "restarted" in stored:
            self._policy = RestartedPolicy.restored(stored["restarted"])
        else:
            self._policy = self._guaranteed() or NestedPolicy(**stored["nested"])
        self._policy.approve(simulator_of(self), self.budget)

    def _starts_fitted(self) -> bool:
        by_default = self.threshold == "tuned" and not self.epsilon
        return self.start == "fitted" if self.start else by_default

    def _guaranteed(self) -> GuaranteedPolicy | None:
        if not self.epsilon:
            return None
        guarantee = Guarantee(self.epsilon, reward_range=self.reward_range, moments=self.moments)
        return GuaranteedPolicy(simulator_of(self), guarantee)

    def _check_settings(self) -> None:
        if self.depth == 1:
            raise StopEnvError("The nested method needs a depth of 2 or more.")
        if self.epsilon and self.start == "fitted":
            raise StopEnvError(
                "epsilon asks for the paper's guaranteed schedule, which starts from zero. "
                "Leave out start='fitted', or leave out epsilon."
            )
        if self.hinges is not None and not self._starts_fitted():
            raise StopEnvError(
                "hinges sets the size of a regression, and the nested method fits none when it "
                "starts from zero. Give start='fitted', or leave out hinges."
            )
        if self.epsilon and (self.depth or self.inner or self.paths or self.threshold != "tuned"):
            raise StopEnvError(
                "epsilon sets depth, paths, inner and threshold by the paper's schedule. "
                "Leave those out, or leave out epsilon."
            )


def _sizes(training: Training, parts: int = 1, **chosen: int | None) -> Any:
    """Return the sample sizes of the fit: those `chosen`, and otherwise the effort's.

    Under a budget of steps, the fit may take `1 / parts` of it.
    """
    sizes = sizes_for(training)
    if training.steps is not None:
        # On a tight budget, paths are worth more than inner samples.
        per_date = training.steps // parts // max(training.horizon, 1)
        while sizes.inner > 2 and per_date < _STEPS_PER_INNER_SQUARED * sizes.inner**2:
            sizes = replace(sizes, inner=sizes.inner // 2)
    given: dict[str, Any] = {key: size for key, size in chosen.items() if size is not None}
    if given or training.steps is not None:
        sizes = replace(sizes, growth=0.0, **given).with_hinges(chosen.get("hinges"))
    per_path = parts * training.horizon * (sizes.inner + 1)
    return replace(sizes, paths=training.within_budget(sizes.paths, per_path))


_BASES: dict[type, type] = {}  # the user's subclass behind each class that `_variant` has made


def _follow_method(agent: ExpansionAgent) -> None:
    """Switch the agent's class to suit its `method`, since only the nested one is a `Planner`.

    The agent keeps the name under which it was made.
    """
    made_as = type(agent)
    if agent.method not in ("fitted", "nested") or (agent.method == "nested") == isinstance(
        agent, Planner
    ):
        return
    if made_as in (ExpansionAgent, NestedExpansionAgent):
        name_as(agent, "expansion" if made_as is ExpansionAgent else "expansion-nested")
    agent.__class__ = _variant(made_as)


@cache
def _variant(kind: type) -> type:
    """Return the counterpart of `kind` for the other method, deriving one for a user's subclass."""
    if kind is ExpansionAgent:
        return NestedExpansionAgent
    if kind is NestedExpansionAgent or kind in _BASES:
        return _BASES.get(kind, ExpansionAgent)
    if issubclass(kind, Planner):
        raise StopEnvError(
            f"{kind.__name__} is nested. For method='fitted', subclass ExpansionAgent."
        )
    nested = type(kind.__name__, (kind, NestedExpansionAgent), {"__module__": kind.__module__})
    _BASES[nested] = kind
    return nested
