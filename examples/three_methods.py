"""The exact, nested and fitted expansions converging on one problem: a 12-step binomial put."""

import sys

import numpy as np

import stopenv


class BinomialPut(stopenv.FiniteProblem):
    horizon = 12
    up, growth = np.exp(0.2 / 12**0.5), np.exp(0.06 / 12)

    def starts(self):
        return [1.0], np.array([40.0])

    def transitions(self, t, price):
        chance = (self.growth - 1 / self.up) / (self.up - 1 / self.up)
        return [(chance, price * self.up), (1 - chance, price / self.up)]

    def reward(self, t, price):
        return np.maximum(40 - price, 0) / self.growth**t


if __name__ == "__main__":
    axes = None
    for method, depth in (("exact", 20), ("fitted", 20), ("nested", 3)):
        series = stopenv.expand(BinomialPut, depth, method, effort="low")
        print(f"{method}: E_{depth} = {series.partial_sums[-1]}")
        axes = series.plot(axes)
    axes.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "three_methods.png", dpi=150)
