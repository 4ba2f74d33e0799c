"""Values of catalogue problems by methods that share nothing with the product."""

import numpy as np
import QuantLib as ql
from scipy import stats


def heston_bermudan(spot, dates=50, grid=(200, 400, 100)):
    """QuantLib's finite differences. Time is stretched so that each date falls on a whole day."""
    today = ql.Date(1, 1, 2020)
    ql.Settings.instance().evaluationDate = today
    speed = 0.25 / (dates * 7 / 365)

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    scaled = [speed * x for x in (0.0625, 5, 0.16, 0.9)]
    process = ql.HestonProcess(curve(0.1 * speed), curve(0), quote, *scaled, 0.1)
    exercise = ql.BermudanExercise([today + 7 * k for k in range(1, dates + 1)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), exercise)
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid))
    return option.NPV()


def change_point(hazard=0.03, shift=1.0, delay_cost=0.03, horizon=100, points=3001):
    """Dynamic programming on a grid of beliefs, with quadrature over the reading."""
    belief = np.linspace(0, 1, points)
    reading, step = np.linspace(-8, 8 + shift, 601, retstep=True)
    prior = (belief + (1 - belief) * hazard)[:, None]
    changed = prior * stats.norm.pdf(reading - shift)
    density = changed + (1 - prior) * stats.norm.pdf(reading)
    cost = 1 - belief
    for _ in range(horizon):
        waiting = np.sum(np.interp(changed / density, belief, cost) * density, axis=1) * step
        cost = np.minimum(1 - belief, delay_cost * belief + waiting)
    return -cost[0]


def asian_two_steps(spot=100, strike=100, rate=0.05, volatility=0.2):
    """Quadrature over both half-year steps of a call on the mean."""
    z, step = np.linspace(-8, 8, 2001, retstep=True)
    weights = stats.norm.pdf(z) * step
    growth = np.exp((rate - volatility**2 / 2) / 2 + volatility * 0.5**0.5 * z)
    first = spot * growth
    waiting = np.maximum((spot + first[:, None] * (1 + growth)) / 3 - strike, 0) @ weights
    stopping = np.maximum((spot + first) / 2 - strike, 0)
    return np.maximum(np.exp(-rate / 2) * stopping, np.exp(-rate) * waiting) @ weights


def two_asset_max_call(spot, points=1201):
    """Backward induction on a grid of log prices, with one Gaussian smoothing for each asset."""
    logs, step = np.linspace(-3, 3, points, retstep=True)
    moves = stats.norm.pdf(logs[None], logs[:, None] - 0.07 / 3, 0.2 / 3**0.5) * step
    prices = spot * np.exp(logs)
    value = payoff = np.maximum(np.maximum.outer(prices, prices) - 100, 0)
    for _ in range(9):
        value = np.maximum(payoff, np.exp(-0.05 / 3) * moves @ value @ moves.T)
    return value[points // 2, points // 2]
