"""The peers' engines. Each function gives a value, its standard error, and the seconds taken."""

import math
import time

import numpy as np
import QuantLib as ql

from common import size

TODAY = ql.Date(1, 1, 2021)
ql.Settings.instance().evaluationDate = TODAY
PUT = ql.PlainVanillaPayoff(ql.Option.Put, 40)


def process(spot: float, rate: float, dividend: float):
    days = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, days)) for r in (dividend, rate)]
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, days)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(volatility)
    )


def timed(option) -> float:
    start = time.perf_counter()
    option.NPV()
    return time.perf_counter() - start


def stopt_call(seed: int) -> tuple[float, float, float]:
    """Least squares on sorted prices, by local planes. The value is in sample."""
    from pystopt.regression import LocalLinearRegression

    n, start = size(200_000, 5_000), time.perf_counter()
    shocks = np.random.default_rng(seed).standard_normal((9, n, 5))
    prices = np.sort(100 * np.exp(np.cumsum(-0.07 / 3 + 0.2 / 3**0.5 * shocks, axis=0)))[..., ::-1]
    rewards = np.exp(-0.05 / 3 * np.arange(1, 10))[:, None] * np.maximum(prices[..., 0] - 100, 0)
    regression, earned = LocalLinearRegression(np.array([8, 4, 2, 1, 1], np.int32)), rewards[-1]
    for t in range(7, -1, -1):
        regression.updateSimulations(False, prices[t].T)
        stop = rewards[t] > np.maximum(regression.getAllSimulations(earned), 0)
        earned = np.where(stop, rewards[t], earned)
    return earned.mean(), earned.std() / math.sqrt(n), time.perf_counter() - start


def quantlib_call(error: float) -> tuple[float, float, float]:
    """With the seconds scaled to a standard error of `error`, but for those of the calibration."""

    def option(paths: int):
        assets = ql.StochasticProcessArray([process(100, 0.05, 0.1)] * 5, np.eye(5).tolist())
        payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
        basket = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 3 * 365))
        sizes = {"timeSteps": 9, "nCalibrationSamples": size(50_000, 200), "requiredSamples": paths}
        engine = ql.MCAmericanBasketEngine(assets, "pseudorandom", polynomOrder=2, seed=1, **sizes)
        basket.setPricingEngine(engine)
        return basket

    calibration, priced = timed(option(100)), option(size(300_000, 200))
    pricing = (timed(priced) - calibration) * (priced.errorEstimate() / error) ** 2
    return priced.NPV(), priced.errorEstimate(), calibration + pricing


def quantlib_grid_put() -> tuple[float, float, float]:
    """Finite differences, 200 steps by 400 prices, with the 50 dates rounded to days."""
    dates = [TODAY + round(365 * t / 50) for t in range(1, 51)]
    option = ql.VanillaOption(PUT, ql.BermudanExercise(dates))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process(36, 0.06, 0), 200, 400))
    seconds = timed(option)
    return option.NPV(), 0.0, seconds
