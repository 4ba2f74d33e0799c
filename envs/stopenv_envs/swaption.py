"""A Bermudan swaption in the Hull-White model."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stopenv import Problem, StopEnvError
from stopenv.toolkit import Array, Checked, NonNegative, Positive
from stopenv_envs.markets import Rate, Years


def _relative_growth(x: Array) -> Array:
    """`(exp(x) - 1) / x`, which is 1 at 0."""
    return np.divide(np.expm1(x), x, out=np.ones_like(x), where=x != 0)


@dataclass
class Swaption(Checked, Problem):
    """A Bermudan swaption in the Hull-White model, on a flat yield curve.

    The holder may enter a swap that runs until `maturity`. The dates are time 0 and the swap's
    payment dates before the last, so the horizon is `maturity * payments_per_year - 1`. The reward
    is the value of the remaining swap if that is positive, discounted to date 0.

    The model is in its linear Gauss-Markov form, so the state is one driftless Gaussian factor and
    the steps are exact. An observation is `[date, reward, rate factor]`.

    Parameters
    ----------
    kind : {"payer", "receiver"}, default "payer"
        Whether the holder would pay or receive the fixed rate.
    mean_reversion : float, default 0.03
        The short rate's rate of mean reversion per year, from 0 to 1. A value of 0 gives the
        model's limit.
    volatility : float, default 0.01
        The annual volatility of the short rate, in absolute terms, from 0 to 0.2.
    rate : float, default 0.01
        The level of the yield curve, continuously compounded per year, from -1 to 1.
    fixed_rate : float, default 0.011
        The swap's fixed rate per year, from -1 to 1.
    notional : float, default 100.0
        The swap's notional amount, above 0.
    first_exercise : float, default 1.0
        The earliest time of exercise in years, from 0 to one payment period before `maturity`. The
        reward is 0 on earlier dates.
    maturity : float, default 5.0
        The time of the swap's last payment in years, at most 100. It must be a whole number of
        payment periods, and at least one.
    payments_per_year : int, default 2
        The number of payments in a year, from 1 to 12.

    Notes
    -----
    The known value for the defaults is 1.8892. Quadrature gives 1.88930.

    References
    ----------
    The tests of tf-quant-finance, for the known value.
    """

    kind: Literal["payer", "receiver"] = "payer"
    mean_reversion: Annotated[float, Field(ge=0, le=1)] = 0.03
    volatility: Annotated[float, Field(ge=0, le=0.2)] = 0.01
    rate: Rate = 0.01
    fixed_rate: Rate = 0.011
    notional: Positive = 100.0
    first_exercise: NonNegative = 1.0
    maturity: Years = 5.0
    payments_per_year: Annotated[int, Field(ge=1, le=12)] = 2

    coordinate_names = ("rate factor",)

    def __post_init__(self) -> None:
        super().__post_init__()
        payments = round(self.maturity * self.payments_per_year)
        if not payments or abs(payments - self.maturity * self.payments_per_year) > 1e-9:
            raise StopEnvError(
                "Swaption: maturity must be a whole number of payment periods, and at least one; "
                f"got {self.maturity:g} years with payments_per_year={self.payments_per_year}."
            )
        self.horizon = payments - 1
        self._times, a = np.arange(payments + 1) / self.payments_per_year, self.mean_reversion
        if self.first_exercise > self._times[-2] + 1e-9:
            raise StopEnvError(
                f"Swaption: first_exercise must be a payment period or more before maturity, "
                f"so at most {self._times[-2]:g} with these payments_per_year."
            )
        # The loadings are measured from the maturity, which makes the last bond the numeraire.
        left = self.maturity - self._times
        self._loadings = -np.exp(-a * self._times) * left * _relative_growth(-a * left)
        self._variances = self.volatility**2 * self._times * _relative_growth(2 * a * self._times)

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.zeros((n, 1))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        deviation = math.sqrt(self._variances[t + 1] - self._variances[t])
        return state + deviation * rng.standard_normal(state.shape)

    def reward(self, t: int, state: Array) -> Array:
        if self._times[t] < self.first_exercise - 1e-9:
            return np.zeros(len(state))
        loadings, times = self._loadings[t:, None], self._times[t:, None]
        bonds = np.exp(
            -self.rate * times - loadings**2 * self._variances[t] / 2 - loadings * state.T
        )
        swap = (
            bonds[0] - bonds[-1] - self.fixed_rate / self.payments_per_year * bonds[1:].sum(axis=0)
        )
        return self.notional * np.maximum(swap if self.kind == "payer" else -swap, 0.0)
