"""How often a fixed policy's 95% interval holds its exact value, over 200 seeds."""

import numpy as np

import stopenv


def above_seven_tenths(t, observations):
    return observations[:, 1] > 0.7


if __name__ == "__main__":
    env, truth = stopenv.make("Offers-v0", draws=2), 0.7 * 0.5 + 0.3 * 0.85
    scores = [stopenv.evaluate(env, above_seven_tenths, seed=seed) for seed in range(200)]
    print(f"{np.mean([score.value.covers(truth) for score in scores]):.1%}")
