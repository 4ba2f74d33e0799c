"""Policy A' of Chen and Goldberg's expansion."""

from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from stopenv import Agent, Training, limits
from stopenv.effort import Sizes, plan
from stopenv.fitted.fit import DEPTH, fit_expansion
from stopenv.parameters import Checked, PathCount
from stopenv.states import Array


@dataclass(eq=False, kw_only=True)
class ExpansionAgent(Checked, Agent):
    """Policy A' of the fitted expansion.

    A setting left at None follows the effort. `paths` are training paths, `inner` the
    continuations of each state, `hinges` the size of each date's regression, and `depth` the most
    terms of the series.
    """

    depth: Annotated[int, Field(ge=1, le=limits.DEPTH)] | None = None
    paths: PathCount | None = None
    inner: Annotated[int, Field(ge=1, le=limits.INNER)] | None = None
    hinges: Annotated[int, Field(ge=0, le=128)] | None = None

    def learn(self, training: Training) -> None:
        expansion = fit_expansion(training, self._sizes(training), self.depth or DEPTH)
        self._rule, self._martingale = expansion.rule, expansion.martingale

    def margins(self, t: int, observations: Array) -> Array:
        simulator = self._simulator
        return self._rule.margins(simulator, t, observations)

    def stops(self, t: int, observations: Array) -> Array:
        return self.margins(t, observations) > 0

    def _sizes(self, training: Training) -> Sizes:
        sizes = plan(training.simulator, training.effort)
        if training.steps is not None:
            # On a tight budget, paths are worth more than continuations.
            per_date = training.steps // max(training.horizon, 1)
            while sizes.inner > 2 and per_date < 64 * sizes.inner**2:
                sizes = replace(sizes, inner=sizes.inner // 2)
        chosen = {name: getattr(self, name) for name in ("paths", "inner", "hinges")}
        sizes = replace(sizes, **{key: size for key, size in chosen.items() if size is not None})
        per_path = training.horizon * (sizes.inner + 1)
        return replace(sizes, paths=training.within_budget(sizes.paths, per_path))
