"""The sample sizes of a fit and of its evaluation, and how they follow the work that is spent."""

import math
from dataclasses import dataclass, replace

PATHS = 16_384  # the training paths, and the evaluation paths, at the default effort
FEWEST = 40  # the fewest paths of a planned sample
FEWEST_IN_HASTE = 2  # the fewest episodes of a sample that a time limit cuts short
_LATTICE_DRAWS = 6  # up to this many draws a step, a lattice is far better than plain inner samples
_FEWEST_LEAN = 1_600  # a fit with fewer training paths can spare none
_AMPLE_PATHS = 2_000  # the policy of a slow problem gains little from more training paths
_FEWEST_SCORED = 1_000  # evaluation paths are not traded for a larger fit below this
# The inner samples that a slow problem should have: to train, to compare agents, and to score the
# fit's own policy, nearly all of whose noise comes from them.
_SLOW_INNER = (4, 8, 32)
_FEWEST_SLOW = 250  # the last of those must leave this many evaluation paths
_MOST_LISTED = 128  # if a step has more outcomes, sampling them is quicker than listing them
_MOST_SHIFT = 4  # the largest factor by which paths are traded for inner samples
_SECONDS_PER_REGRESSION_STEP = 4e-8  # for each path, hinge and iteration, as measured


@dataclass(frozen=True)
class Sizes:
    """The sample sizes of a fitted expansion and of its evaluation."""

    paths: int
    inner: int
    hinges: int
    iterations: int
    evaluation_paths: int
    evaluation_inner: int
    growth: float = 0.0  # the seconds that a larger fit may take, if the first is found too small
    is_fixed: bool = False  # whether the user chose the hinges
    reward_steps: float | None = None  # what a reward costs a slow problem, in steps

    @classmethod
    def at(cls, scale: float) -> "Sizes":
        """The sizes that take about `scale` times the default work.

        The powers come from trials on the catalogue, for the narrowest interval at each scale.
        """

        def power_of_two(value: float) -> int:
            return 2 ** min(max(round(math.log2(value)), 1), 12)

        return cls(
            paths=max(FEWEST, round(PATHS * scale**0.55)),
            inner=power_of_two(32 * scale**0.3),
            hinges=min(max(round(16 * scale**0.16), 8), 32),
            iterations=min(max(round(5 * scale**0.16), 3), 10),
            evaluation_paths=max(FEWEST, round(PATHS * scale**0.45)),
            evaluation_inner=power_of_two(128 * scale**0.5),
        )

    def with_hinges(self, hinges: int | None) -> "Sizes":
        """The same sizes with the user's number of `hinges`, if any. The fit then never grows."""
        return self if hinges is None else replace(self, hinges=hinges, growth=0.0, is_fixed=True)

    def lean(self, draws: int, smooth: bool) -> "Sizes":
        """More hinges on fewer paths, where a step's few `draws` leave the targets little noise.

        The factors come from trials on the put and the calls, for the least time to a tolerance.
        """
        if not (0 < draws <= _LATTICE_DRAWS or smooth) or self.paths < _FEWEST_LEAN:
            return self
        inner = min(self.inner, 16) if draws == 1 else self.inner * 2
        inner = max(inner, 4 * draws + 2) * (
            2 if draws > 2 and (self.paths > 10_000 or not smooth) else 1
        )
        return replace(
            self,
            paths=self.paths // (4 if 1 < draws <= _LATTICE_DRAWS else 3),
            inner=inner,
            hinges=min(self.hinges * 7 // 4, 32),
            iterations=self.iterations - 1,
            evaluation_inner=inner * (2 if draws > 2 and self.paths > 5_000 else 1),
        )

    def times(self, factor: float, most_paths: int) -> "Sizes":
        """The same sizes with `factor` times the paths, but at most `most_paths` for training."""
        paths, scored = int(factor * self.paths), int(factor * self.evaluation_paths)
        return replace(self, paths=min(paths, most_paths), evaluation_paths=scored)

    def with_more_training(self) -> "Sizes":
        """The same work, with up to twice the training paths where they are few.

        The policy's own error then dominates, so they are worth up to a third of the evaluation.
        """
        ratio = (self.evaluation_inner + 2) / (self.inner + 2)
        spare = min(self.evaluation_paths / 3, self.evaluation_paths - FEWEST) * ratio
        more = max(min(self.paths, _AMPLE_PATHS - self.paths, spare), 0)
        fewer = self.evaluation_paths - int(more / ratio)
        return replace(self, paths=self.paths + int(more), evaluation_paths=fewer)

    def with_enough_inner(self, reward_steps: float) -> "Sizes":
        """The same work for a slow problem, with more inner samples on fewer paths.

        A reward costs as much as `reward_steps` steps. A lattice of two inner samples cannot be
        widened, and leaves ten times the error of a larger one.
        """
        paths, inner = _traded(self.paths, self.inner, _SLOW_INNER[0], FEWEST, reward_steps)
        scored, later = _traded(
            self.evaluation_paths, self.evaluation_inner, _SLOW_INNER[1], 2 * FEWEST, reward_steps
        )
        return replace(
            self,
            paths=paths,
            inner=inner,
            evaluation_paths=scored,
            evaluation_inner=later,
            reward_steps=reward_steps,
        )

    def for_listed(self, outcomes: int) -> "Sizes":
        """The same work where a step's few `outcomes` give exact means, in place of inner samples.

        Training then needs no more paths, but agents that act unlike the policy gain from them.
        """
        if outcomes > _MOST_LISTED:
            return self
        inner = 2 ** max(math.ceil(math.log2(outcomes)), 1)
        paths = min(self.paths * (self.inner + 2) // (outcomes + 2), self.paths)
        scored = self.evaluation_paths * (self.evaluation_inner + 2) // (outcomes + 2)
        return replace(
            self,
            paths=max(paths, FEWEST),
            inner=max(self.inner, inner),
            evaluation_paths=max(min(scored, max(self.evaluation_paths, 2 * PATHS)), FEWEST),
            evaluation_inner=max(self.evaluation_inner, inner),
        )

    def deepened(self) -> "Sizes":
        """The same work with twice the inner samples in scoring, whose noise adds up over dates."""
        paths = max(self.evaluation_paths // 2, FEWEST)
        return replace(self, evaluation_paths=paths, evaluation_inner=2 * self.evaluation_inner)

    def thinned(self) -> "Sizes":
        """The same work on more paths, since inner samples cannot average a hidden cause away."""
        inner, later = max(self.inner // 4, 2), max(self.evaluation_inner // 4, 2)
        return replace(
            self,
            paths=self.paths * (self.inner + 2) // (inner + 2),
            inner=inner,
            evaluation_paths=self.evaluation_paths * (self.evaluation_inner + 2) // (later + 2),
            evaluation_inner=later,
        )

    def scoring(self, slowdown: float = 1.0, is_noisy: bool = False) -> tuple[int, int]:
        """The paths and inner samples that take the planned time, for a fit with this `slowdown`.

        Where the inner samples' noise would widen the gap much, there are more on fewer paths.
        """
        fewest = min(self.evaluation_paths, _FEWEST_SCORED)
        paths = max(self.evaluation_paths / slowdown, fewest)
        shift = min(int(paths // fewest), _MOST_SHIFT) if is_noisy else 1
        plan = round(paths / shift), self.evaluation_inner * shift
        if self.reward_steps is None:
            return plan
        return _traded(*plan, _SLOW_INNER[2], _FEWEST_SLOW, self.reward_steps)

    def seconds(self, dates: int, step_seconds: float, reward_seconds: float = 0.0) -> float:
        """The processor time that these sizes are counted to take."""
        steps = self.paths * (self.inner + 2) + self.evaluation_paths * (self.evaluation_inner + 2)
        rewards = self.paths * bool(self.inner) + self.evaluation_paths
        regression = self.paths * self.hinges * self.iterations * _SECONDS_PER_REGRESSION_STEP
        return dates * (steps * step_seconds + rewards * reward_seconds + regression)


def _traded(
    paths: int, inner: int, wanted: int, fewest: int, reward_steps: float
) -> tuple[int, int]:
    """Double `inner` up to `wanted` at the same total cost, while `fewest` paths remain."""
    work = paths * (inner + 2 + reward_steps)
    while inner < wanted and (fewer := int(work / (2 * inner + 2 + reward_steps))) >= fewest:
        paths, inner = fewer, 2 * inner
    return paths, inner
