"""What a fit's gap is made of: the fit's own error, or the noise of the inner samples."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from stopenv.core.budget.effort import Sizes
from stopenv.expansion.fitted.martingale import ValueFeatures
from stopenv.expansion.fitted.noise import noises
from stopenv.policies.training import Training
from stopenv.runtime.estimates import Z_95

_NOISE_PATHS, _NOISE_DATES = 48, 64
_SLIGHT = 1e-5  # of the deviation; no user would wait for less
_WIDE = 0.002  # of the deviation. Rare errors swell the standard error too, which would hide them
_DROWNED = 0.75  # of the residual; the trial cannot tell more noise from nothing but noise


class Causes(NamedTuple):
    too_small: bool  # the fit's own error would widen an evaluation much
    noisy: bool  # the noise of its inner samples would
    noisy_targets: bool  # a larger fit needs more inner samples before it needs more units


@dataclass(frozen=True)
class Diagnosis:
    """Each step adds a variance to `Z - M`, and the gap grows about as their sum does."""

    gap: float  # on training paths, as are the others
    deviation: float  # of the policy's `Z - M`
    reward_deviation: float  # the deviation of its `Z`
    residual: float  # the variance of the regression's residuals, summed over the dates

    def is_wide(self, sizes: Sizes) -> bool:
        """Whether the gap would make up most of the interval, or is large in itself."""
        wide = self._leads(1.0, 1.0, sizes) or self.is_large(self.gap)
        return wide and self.gap > max(
            1e-9 * math.sqrt(self.residual), _SLIGHT * self.reward_deviation
        )

    def causes(self, training: Training, features: ValueFeatures, sizes: Sizes) -> Causes:
        paths = min(max(sizes.evaluation_paths // 24, 4), _NOISE_PATHS)
        inners, seed = (sizes.inner, sizes.evaluation_inner), training.seed.child("noise")
        by_date = noises(features, inners, paths, _NOISE_DATES, seed, training.workers)
        trained, scored = (by_date.sum(axis=1) / self.residual).tolist()
        misfit = max(1 - trained, 0.0)
        too_small = self._leads(misfit, misfit + scored, sizes)
        noisy = self._leads(scored, misfit + scored, sizes) or self.is_large(scored * self.gap)
        return Causes(too_small, noisy, noisy or trained > _DROWNED)

    def is_large(self, gap: float) -> bool:
        return gap > _WIDE * self.reward_deviation > 0

    def _leads(self, share: float, total: float, sizes: Sizes) -> bool:
        """Whether a `share` of the gap passes the sampling error of a `total` share."""
        return leads(share * self.gap, self.deviation * math.sqrt(total), sizes)


def leads(gap: float, deviation: float, sizes: Sizes) -> bool:
    """Whether a gap would make up over half of the interval."""
    return gap > 2 * Z_95 * deviation / math.sqrt(sizes.evaluation_paths)
