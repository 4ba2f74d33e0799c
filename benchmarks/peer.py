"""QuantLib's least-squares engines: `python benchmarks/peer.py call` or `put`."""

import json
import time

import QuantLib as ql

from common import ARGUMENTS, size

TODAY = ql.Date(1, 1, 2021)
ql.Settings.instance().evaluationDate = TODAY


def process(spot: float, rate: float, dividend: float):
    days = ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, days)) for r in (dividend, rate)]
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, days)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, ql.BlackVolTermStructureHandle(volatility)
    )


def call(paths: int):
    identity = [[float(i == j) for j in range(5)] for i in range(5)]
    assets = ql.StochasticProcessArray([process(100, 0.05, 0.1) for _ in range(5)], identity)
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 3 * 365))
    settings = {
        "timeSteps": 9,
        "polynomOrder": 2,
        "nCalibrationSamples": size(50_000, 200),
        "seed": 1,
    }
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(assets, "pseudorandom", requiredSamples=paths, **settings)
    )
    return option


def put(paths: int):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
    settings = {
        "timeSteps": 50,
        "polynomOrder": 3,
        "nCalibrationSamples": size(50_000, 200),
        "seed": 1,
    }
    option.setPricingEngine(
        ql.MCAmericanEngine(process(36, 0.06, 0), "pseudorandom", requiredSamples=paths, **settings)
    )
    return option


def timed(option) -> float:
    start = time.perf_counter()
    option.NPV()
    return time.perf_counter() - start


if __name__ == "__main__":
    build, paths = {"call": (call, 500_000), "put": (put, 200_000)}[(ARGUMENTS or ["put"])[0]]
    paths = size(paths, 200)
    # A run with next to no pricing paths times the calibration, which does not grow with accuracy.
    calibration, option = timed(build(100)), build(paths)
    pricing = timed(option) - calibration
    result = {"mean": option.NPV(), "stderr": option.errorEstimate()}
    print(json.dumps(result | {"calibration": calibration, "pricing": pricing}))
