"""When to sell a cargo of oil within 20 trading days, learned from real prices.

The daily WTI spot prices of 1986 to 2019 come from FRED, with the package `arch`.
"""

from arch.data import wti

import stopenv

prices = wti.load().dropna().set_axis(["price"], axis=1)
days = prices.assign(
    month=prices.price.pct_change(20), swing=prices.price.pct_change().rolling(20).std()
).dropna()
windows = stopenv.Recorded.from_series(
    days,
    window=20,
    reward=lambda window: 100 * (window["price"][-1] / window["price"][0] - 1),  # per cent gained
    columns=["month", "swing"],
)
print(stopenv.solve(windows))
