"""A problem of one's own. Run it, or: stopenv solve examples/house_sale.py:HouseSale"""

import numpy as np

import stopenv


class HouseSale(stopenv.Problem):
    horizon = 20  # weeks

    def initial(self, n, rng):  # columns: the market's level, this week's offer
        return np.column_stack([np.full(n, 300.0), rng.normal(300, 15, size=n)])

    def advance(self, t, state, rng):
        market = state[:, 0] + rng.normal(0, 3, size=len(state))
        return np.column_stack([market, rng.normal(market, 15)])

    def reward(self, t, state):  # the offer, less the upkeep so far
        return state[:, 1] - 0.5 * t


if __name__ == "__main__":
    print(stopenv.compare(HouseSale, ["expansion", "lsm", "first", "last"], effort="low"))
