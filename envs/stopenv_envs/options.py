"""Bermudan options on assets that follow geometric Brownian motion."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem, StopEnvError
from stopenv.toolkit import Array, Checked, Horizon, NonNegative, Positive, Traits, largest
from stopenv_envs.markets import Correlation, Kind, Rate, Volatility, Years, payoff

_MOST_CORRELATED = 2_000  # the most correlated assets, since the factorisation takes cubic time
_LEADERS = 7  # the number of highest prices that are features


class GeometricBrownian:
    """Exact steps of `years` for prices in columns, under the risk-neutral measure."""

    def __init__(
        self, growth: Array, volatility: Array, years: float, factor: Array | None = None
    ) -> None:
        self._drift = (growth - volatility**2 / 2) * years
        self._deviation = volatility * math.sqrt(years)
        self._factor = factor

    def step(self, prices: Array, rng: np.random.Generator) -> None:
        """Advance `prices`, shape (n, assets), by one step in place."""
        shocks = rng.standard_normal(prices.shape)
        if self._factor is not None:
            shocks = (self._factor @ shocks.T).T
        shocks *= self._deviation
        shocks += self._drift
        prices *= np.exp(shocks, out=shocks)


@dataclass
class MaxCall(Checked, Problem):
    """A Bermudan call on the highest of several asset prices.

    The prices follow geometric Brownian motions, and are the state. The reward is
    `max(highest price - strike, 0)`, discounted to date 0. An observation is
    `[date, reward, *prices]`.

    Parameters
    ----------
    assets : int, default 5
        The number of assets, from 1 to 20,000, or to 2,000 if they are correlated.
    spot : float or list of float, default 100.0
        The price at date 0, above 0: one for all assets, or one for each.
    strike : float, default 100.0
        The strike price, at least 0.
    rate : float, default 0.05
        The risk-free rate, continuously compounded per year, from -1 to 1.
    dividend : float or list of float, default 0.1
        The continuous dividend yield per year, from -1 to 1: one for all assets, or one for each.
    volatility : float or list of float, default 0.2
        The annual volatility, from 0 to 5: one for all assets, or one for each.
    correlation : float or list of list of float, default 0.0
        The correlation between the assets' Brownian motions: one number for every pair, or a matrix
        of shape (assets, assets). It must be positive semi-definite.
    maturity : float, default 3.0
        The time to the last exercise date in years, from 0 to 100.
    horizon : int, default 9
        The last date, from 0 to 20,000. The exercise dates are evenly spaced from 0 to `maturity`,
        and include both.
    barrier : float, optional
        A knock-out level, above 0. From the first date on which any price is above it, the reward
        and all the prices in the state are 0. By default there is none.

    Notes
    -----
    If the assets share one dividend, one volatility and one correlation, the features are the
    highest prices in order and, with more than seven assets, power means of all the prices.

    For the defaults, Becker, Cheridito and Jentzen give 26.138 to 26.174. The known values with a
    barrier are those of Ciocan and Mišić's tree policies. Their dates may be one fewer than ours,
    which is worth about 0.1.

    References
    ----------
    - Becker, Cheridito and Jentzen, "Deep optimal stopping" (2019), Table 1.
    - Ciocan and Mišić, "Interpretable optimal stopping".
    """

    assets: Annotated[int, Field(ge=1, le=20_000)] = 5
    spot: Positive | list[Positive] = 100.0
    strike: NonNegative = 100.0
    rate: Rate = 0.05
    dividend: Rate | list[Rate] = 0.1
    volatility: Volatility | list[Volatility] = 0.2
    correlation: Correlation | list[list[Correlation]] = 0.0
    maturity: Years = 3.0
    horizon: Horizon = 9
    barrier: Positive | None = None

    traits = Traits(column_major=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._spots = self._per_asset("spot")
        self.coordinate_names = [f"price[{i}]" for i in range(self.assets)]
        dividends, volatilities = self._per_asset("dividend"), self._per_asset("volatility")
        self._years = self.maturity / max(self.horizon, 1)
        factor = _correlation_factor(self.correlation, self.assets)
        self._motion = GeometricBrownian(self.rate - dividends, volatilities, self._years, factor)
        uneven = isinstance(self.correlation, list) or np.ptp(dividends) or np.ptp(volatilities)
        self._alike = not uneven
        seconds = 30e-9 + 12e-9 * self.assets + (0 if self.barrier is None else 100e-9)
        self.traits = Traits(column_major=True, step_seconds=seconds)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return self._knock_out(np.repeat(self._spots[:, None], n, axis=1).T)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        self._motion.step(state, rng)
        return self._knock_out(state)

    def reward(self, t: int, state: Array) -> Array:
        discount = math.exp(-self.rate * self._years * t)
        return payoff("call", state.max(axis=1), self.strike, discount)

    def features(self, t: int, seen: Array) -> Array | None:
        """The highest prices, and power means of all, if the assets differ only by their rank."""
        if not self._alike:
            return None
        leaders = largest(seen, _LEADERS)
        if self.assets <= _LEADERS and self.barrier is None:
            return leaders
        columns = list(leaders.T)
        if self.assets > _LEADERS:
            leader = np.maximum(columns[0], 1e-300)
            power = seen / leader[:, None]
            power *= power
            for exponent in (4, 8):
                power *= power
                columns.append(leader * power.mean(axis=1) ** (1 / exponent))
        if self.barrier is not None:
            columns.append(columns[0] > 0)
        return np.array(columns).T

    def _knock_out(self, prices: Array) -> Array:
        if self.barrier is not None:
            prices *= (prices.max(axis=1) <= self.barrier)[:, None]
        return prices

    def _per_asset(self, name: str) -> Array:
        values = np.asarray(getattr(self, name), dtype=float)
        if values.ndim and len(values) != self.assets:
            raise StopEnvError(
                f"MaxCall: {name} has {len(values)} values for {self.assets} assets. "
                "Give one number, or one for each asset."
            )
        return np.broadcast_to(values, self.assets).copy()


def _correlation_factor(correlation: float | list[list[float]], assets: int) -> Array | None:
    """A square root of the correlation matrix, with the largest component first."""
    if not isinstance(correlation, list) and (correlation == 0 or assets == 1):
        return None
    if assets > _MOST_CORRELATED:
        raise StopEnvError(
            f"MaxCall: at most {_MOST_CORRELATED:,} assets can be correlated; got {assets:,}. "
            "Use fewer assets, or correlation=0."
        )
    if isinstance(correlation, list):
        if {len(correlation), *map(len, correlation)} != {assets}:
            raise StopEnvError(f"MaxCall: correlation must be a {assets} by {assets} matrix.")
        matrix, remedy = np.array(correlation), "The matrix must be positive semi-definite."
        if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
            raise StopEnvError("MaxCall: correlation must be symmetric, with 1 on the diagonal.")
    else:
        matrix = np.full((assets, assets), correlation) + (1 - correlation) * np.eye(assets)
        remedy = f"A correlation that every pair shares must be at least {-1 / (assets - 1):.4g}."
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10:
        raise StopEnvError(f"MaxCall: no such correlation exists among {assets} assets. {remedy}")
    return (vectors * np.sqrt(values.clip(0)))[:, ::-1].copy()


@dataclass
class Bermudan(Checked, Problem):
    """A Bermudan put or call on one asset.

    The price follows a geometric Brownian motion, and is the state. The reward is the option's
    payoff, discounted to date 0. An observation is `[date, reward, price]`.

    Parameters
    ----------
    kind : {"put", "call"}, default "put"
        The kind of option.
    spot : float, default 36.0
        The price at date 0, above 0.
    strike : float, default 40.0
        The strike price, at least 0.
    rate : float, default 0.06
        The risk-free rate, continuously compounded per year, from -1 to 1.
    dividend : float, default 0.0
        The continuous dividend yield per year, from -1 to 1.
    volatility : float, default 0.2
        The annual volatility, from 0 to 5.
    maturity : float, default 1.0
        The time to the last exercise date in years, from 0 to 100.
    horizon : int, default 50
        The last date, from 0 to 20,000. The exercise dates are evenly spaced from 0 to `maturity`,
        and include both.

    Notes
    -----
    The value for the defaults is 4.4778. Eleven more known values follow Longstaff and Schwartz.
    Those for a volatility of 0.4 and two years are recomputed; the paper prints up to 0.006 more.

    References
    ----------
    Longstaff and Schwartz (2001), Table 1.
    """

    kind: Kind = "put"
    spot: Positive = 36.0
    strike: NonNegative = 40.0
    rate: Rate = 0.06
    dividend: Rate = 0.0
    volatility: Volatility = 0.2
    maturity: Years = 1.0
    horizon: Horizon = 50

    coordinate_names = ("price",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._years = self.maturity / max(self.horizon, 1)
        growth, volatility = np.array(self.rate - self.dividend), np.array(self.volatility)
        self._motion = GeometricBrownian(growth, volatility, self._years)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.full((n, 1), self.spot)

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        self._motion.step(state, rng)
        return state

    def reward(self, t: int, state: Array) -> Array:
        return payoff(self.kind, state[:, 0], self.strike, math.exp(-self.rate * self._years * t))


@dataclass
class Asian(Bermudan):
    """A Bermudan put or call on the running arithmetic mean of one asset's price.

    The price follows a geometric Brownian motion. The state is the price and the mean of the prices
    at dates 0 to `t`. The reward is the option's payoff on that mean, discounted to date 0. An
    observation is `[date, reward, price, mean price]`.

    Parameters
    ----------
    kind : {"put", "call"}, default "call"
        The kind of option.
    spot : float, default 100.0
        The price at date 0, above 0.
    strike : float, default 100.0
        The strike price, at least 0.
    rate : float, default 0.05
        The risk-free rate, continuously compounded per year, from -1 to 1.
    dividend : float, default 0.0
        The continuous dividend yield per year, from -1 to 1.
    volatility : float, default 0.2
        The annual volatility, from 0 to 5.
    maturity : float, default 1.0
        The time to the last exercise date in years, from 0 to 100.
    horizon : int, default 50
        The last date, from 0 to 20,000. The exercise dates are evenly spaced from 0 to `maturity`,
        and include both.

    Notes
    -----
    There is no published value. The tests check a horizon of 2 against quadrature.
    """

    kind: Kind = "call"
    spot: Positive = 100.0
    strike: NonNegative = 100.0
    rate: Rate = 0.05

    coordinate_names = ("price", "mean price")  # type: ignore[assignment]
    traits = Traits(column_major=True)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.full((n, 2), self.spot, order="F")

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        self._motion.step(state[:, :1], rng)
        state[:, 1] += (state[:, 0] - state[:, 1]) / (t + 2)
        return state

    def reward(self, t: int, state: Array) -> Array:
        return super().reward(t, state[:, 1:])

    def features(self, t: int, seen: Array) -> Array:
        return seen
