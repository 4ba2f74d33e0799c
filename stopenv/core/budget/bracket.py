"""What the budget knows of the results so far, and the pieces of work that it can ask for."""

from collections.abc import Callable, Sequence
from typing import Protocol, Self

from stopenv.core.budget.deadline import NEVER, Deadline
from stopenv.core.budget.sizes import Sizes
from stopenv.core.process import Process
from stopenv.runtime.estimates import Estimate
from stopenv.runtime.states import Array

FEWEST_PATHS = 400  # the fewest paths whose standard error the budget trusts


class Bracket(Protocol):
    """One fit, and both bounds on the paths that have been scored so far."""

    process: Process
    sizes: Sizes  # the sizes of the fit
    planned_paths: int  # the paths that the plan leaves time to score
    paths: int
    inner: int

    @property
    def lower(self) -> Estimate: ...

    @property
    def upper(self) -> Estimate | None: ...

    @property
    def depth(self) -> int:
        """How many terms of the series the upper bound sums."""

    def stderr(self) -> float:
        """The larger of the two bounds' standard errors."""

    def gap(self) -> float:
        """The distance between the bounds, or 0 if there is no upper one."""

    def first_gap(self) -> Estimate:
        """The distance between the bounds if the upper one is the first term alone."""

    def width(self) -> float:
        """The width of the 95% interval on the optimum."""

    def all_agree(self) -> bool:
        """Whether a random problem gave every path the same figures."""

    def may_have_missed(self, paths: int) -> bool:
        """Whether its warnings, or this many plain paths, hint at an event that it has missed."""

    def run(
        self, paths: int, deadline: Deadline = NEVER, is_enough: Callable[[], bool] = lambda: False
    ) -> None:
        """Score this many more paths, or fewer if the deadline passes or `is_enough` says so."""

    def rescored(self, inner: int, last: int, names: Sequence[object]) -> Self:
        """A bracket of the same fit with no paths yet, whose random streams have these `names`.

        It takes `inner` inner samples at each step, and `last` times as many at the last step.
        """

    def noises(self, inners: Sequence[int], paths: int) -> Array:
        """The variance that each number of inner samples adds to a path, shape (len(inners), 2).

        The first column is for all the steps but the last, and the second for the last step.
        """

    def try_term(self, paths: int, budget: int | None) -> tuple[Array, int, int]:
        """A pilot of the next term: its samples, and the steps and batches that they took."""

    def add_term(self, paths: int, budget: int | None, deadline: Deadline) -> None:
        """Add the next term. No chunk may take over `budget` steps."""
