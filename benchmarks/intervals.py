"""How often a fixed policy's 95% interval holds its exact value."""

import numpy as np

import stopenv
from common import size


def above_seven_tenths(t, observations):
    return observations[:, 1] > 0.7


if __name__ == "__main__":
    env, truth = stopenv.make("Offers-v0", draws=2), 0.7 * 0.5 + 0.3 * 0.85
    seeds = range(size(1_000, 5))
    held = [stopenv.evaluate(env, above_seven_tenths, seed=s).value.covers(truth) for s in seeds]
    fifths = ", ".join(f"{part.mean():.1%}" for part in np.array_split(held, 5))
    print(f"{np.mean(held):.1%} of {len(seeds):,} seeds; by fifths, {fifths}")
