"""Values of catalogue problems by methods that share nothing with the product."""

import numpy as np
import QuantLib as ql
from scipy import integrate, stats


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


def heston_european_put(terms):
    """By Lewis's integral of the characteristic function, whose equations are solved by steps.

    That form has no division by a parameter, so it holds where one is 0.
    """
    u = np.concatenate([np.linspace(0, 10, 401)[:-1], np.linspace(10, 600, 1181)])
    z = u - 0.5j
    pull, source = terms.kappa - 1j * terms.rho * terms.vol_of_vol * z, -(z * z + 1j * z) / 2

    def slopes(_, y):
        b = y[: len(u)]
        return np.append(
            source - pull * b + terms.vol_of_vol**2 * b * b / 2, terms.kappa * terms.theta * b
        )

    start = np.zeros(2 * len(u), complex)
    end = integrate.solve_ivp(
        slopes, (0, terms.maturity), start, t_eval=[terms.maturity], rtol=1e-7
    )
    b, a = end.y[:, -1].reshape(2, -1)
    strike = terms.strike * np.exp(-terms.rate * terms.maturity)
    wave = np.exp(1j * u * np.log(terms.spot / strike) + a + b * terms.v0).real / (u * u + 0.25)
    return strike - np.sqrt(terms.spot * strike) / np.pi * integrate.simpson(wave, x=u)


def european_payer_swaption(terms):
    """Exercised at `first_exercise`, by quadrature under that date's forward measure."""
    a, start, period = max(terms.mean_reversion, 1e-9), terms.first_exercise, 0.5
    waits = np.arange(period, terms.maturity - start + 1e-9, period)
    spreads = -np.expm1(-a * waits) / a * terms.volatility
    spreads *= np.sqrt(-np.expm1(-2 * a * start) / (2 * a))
    z = np.linspace(-9, 9, 18_001)
    bonds = np.exp(-terms.rate * waits - spreads * z[:, None] - spreads**2 / 2)
    swap = 1 - bonds[:, -1] - terms.fixed_rate * period * bonds.sum(axis=1)
    mean = np.maximum(swap, 0) @ stats.norm.pdf(z) * (z[1] - z[0])
    return terms.notional * np.exp(-terms.rate * start) * mean


def hull_white_swaption(a=0.03, sigma=0.01, rate=0.01, fixed=0.011, points=2_001):
    """The catalogue's, in Hagan's form: a driftless normal state, and deflated bonds."""
    dates = np.arange(1, 5.5, 0.5)
    variances, loadings = sigma**2 * np.expm1(2 * a * dates) / (2 * a), -np.expm1(-a * dates) / a
    x, value = np.linspace(-8, 8, points) * np.sqrt(variances[-1]), np.zeros(points)
    for i in reversed(range(len(dates) - 1)):
        h = loadings[i:, None]
        bonds = np.exp(-rate * dates[i:, None] - h * x - h**2 * variances[i] / 2)
        value = np.maximum(value, 100 * (bonds[0] - bonds[-1] - fixed / 2 * bonds[1:].sum(axis=0)))
        step = np.exp(-((x[:, None] - x) ** 2) / 2 / (variances[i] - variances[i - 1] * (i > 0)))
        value = step @ value / step.sum(axis=1)
    return value[points // 2]
