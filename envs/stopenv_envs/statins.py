"""When to start statins in type 2 diabetes. Illustrative; not for clinical use."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from stopenv import Problem
from stopenv.toolkit import Array, Checked, Probability, Traits

_YEARLY_GROWTH = np.array([1.078, 1.145])  # the UKPDS `d`, for coronary events and strokes
# The yearly trend and noise of the log lipid ratio, systolic pressure and HbA1c are our own choice.
_TREND = np.array([0.0, 0.3, 0.03])
_NOISE = np.array([0.08, 4.0, 0.25])
_RANGE = np.array([[np.log(1.5), 80, 4], [np.log(15), 250, 16]])  # the factors are clipped to it
_FACTORS, _EVENT_FREE, _EARNED = slice(3), 3, 4  # the columns of the state


@dataclass
class Statins(Checked, Problem):
    """When to start statins in type 2 diabetes (illustrative; not for clinical use).

    The choice is made yearly from the diagnosis. The lipid ratio, systolic pressure and HbA1c
    wander, and set the UKPDS risks of a coronary event and of a stroke. The reward is the expected
    discounted quality-adjusted years before the first event, from the diagnosis to the horizon.
    Once statins start, the three risk factors are projected along their trend.

    The state is the log lipid ratio, the systolic pressure, HbA1c, the probability of no event so
    far, and the years earned so far. An observation is `[date, reward, *state]`.

    Parameters
    ----------
    age : float, default 40.0
        The age at diagnosis in years, from 20 to 80.
    female : bool, default False
        Whether the patient is female, which lowers both risks.
    afro_caribbean : bool, default False
        Whether the patient is Afro-Caribbean, which lowers the coronary risk.
    smoker : bool, default False
        Whether the patient smokes, which raises both risks.
    atrial_fibrillation : bool, default False
        Whether the patient has atrial fibrillation, which raises the risk of a stroke.
    lipid_ratio : float, default 4.0
        The ratio of total to HDL cholesterol at diagnosis, from 1.5 to 15.
    systolic : float, default 130.0
        The systolic blood pressure at diagnosis in mmHg, from 80 to 250.
    hba1c : float, default 6.5
        HbA1c at diagnosis in percent, from 4 to 16.
    lipid_reduction : float, default 0.2
        The share by which statins cut the lipid ratio, from 0 to 0.9.
    disutility : float, default 0.04
        The share of a year's quality that is lost by taking statins, from 0 to 1.
    discount : float, default 0.97
        The discount factor for each year, above 0 and at most 1.
    horizon : int, default 35
        The number of years from the diagnosis to the last date, from 0 to 80.

    Notes
    -----
    The model has the shape of those of Denton et al. and Kurt et al., but everything except the
    UKPDS risks is illustrative and **not for clinical use**. There is no known value.

    References
    ----------
    - Denton et al. (2009) and Kurt et al. (2011), for the shape of the model.
    - UKPDS, for the risks of a coronary event and of a stroke.
    """

    age: Annotated[float, Field(ge=20, le=80)] = 40.0
    female: bool = False
    afro_caribbean: bool = False
    smoker: bool = False
    atrial_fibrillation: bool = False
    lipid_ratio: Annotated[float, Field(ge=1.5, le=15)] = 4.0
    systolic: Annotated[float, Field(ge=80, le=250)] = 130.0
    hba1c: Annotated[float, Field(ge=4, le=16)] = 6.5
    lipid_reduction: Annotated[float, Field(ge=0, le=0.9)] = 0.2
    disutility: Probability = 0.04
    discount: Annotated[float, Field(gt=0, le=1)] = 0.97
    horizon: Annotated[int, Field(ge=0, le=80)] = 35

    coordinate_names = ("log lipid ratio", "systolic", "HbA1c", "event-free", "years earned")
    traits = Traits(column_major=True, step_seconds=2e-7)  # the reward sums over the years ahead

    def initial(self, n: int, rng: np.random.Generator) -> Array:
        return np.tile([np.log(self.lipid_ratio), self.systolic, self.hba1c, 1, 0], (n, 1))

    def advance(self, t: int, state: Array, rng: np.random.Generator) -> Array:
        state[:, _EVENT_FREE] *= np.exp(-(_YEARLY_GROWTH**t) @ self.hazards(*state.T[_FACTORS]))
        state[:, _EARNED] += self.discount**t * state[:, _EVENT_FREE]
        moved = state[:, _FACTORS] + _TREND + _NOISE * rng.standard_normal((len(state), 3))
        state[:, _FACTORS] = moved.clip(*_RANGE)
        return state

    def reward(self, t: int, state: Array) -> Array:
        log_ratio, systolic, hba1c = state.T[_FACTORS]
        treated = self.hazards(log_ratio + np.log1p(-self.lipid_reduction), systolic, hba1c)
        ahead = np.arange(self.horizon - t)[:, None]
        trend = self.hazards(*_TREND) / self.hazards(*np.zeros(3))
        exposure = np.cumsum(_YEARLY_GROWTH ** (t + ahead) * trend**ahead, axis=0)
        years = self.discount ** (t + ahead[:, 0]) @ np.exp(-exposure @ treated)
        return state[:, _EARNED] + (1 - self.disutility) * state[:, _EVENT_FREE] * years

    def features(self, t: int, seen: Array) -> Array:
        return seen

    def hazards(self, log_ratio: Array, systolic: Array, hba1c: Array) -> Array:
        """The UKPDS `q` of a coronary event and of a stroke: the hazards in the first year."""
        years, log = self.age - 55, np.log
        coronary = 0.0112 * 1.059**years * 0.525**self.female * 0.390**self.afro_caribbean
        coronary *= 1.35**self.smoker * np.exp(
            log(1.183) * (hba1c - 6.72)
            + log(1.088) * (systolic - 135.7) / 10
            + log(3.845) * (log_ratio - 1.59)
        )
        stroke = 0.00186 * 1.092**years * 0.7**self.female * 8.554**self.atrial_fibrillation
        stroke *= 1.547**self.smoker * np.exp(
            log(1.122) * (systolic - 135.5) / 10 + log(1.138) * (np.exp(log_ratio) - 5.11)
        )
        return np.array([coronary, stroke])
