"""Parameter types and payoffs that the market problems share."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stopenv.toolkit import Array

Rate = Annotated[float, Field(ge=-1, le=1)]
Volatility = Annotated[float, Field(ge=0, le=5)]
Correlation = Annotated[float, Field(ge=-1, le=1)]
Years = Annotated[float, Field(ge=0, le=100)]
Kind = Literal["put", "call"]


def payoff(kind: Kind, price: Array, strike: float, discount: float) -> Array:
    gain = price - strike if kind == "call" else strike - price
    gain *= discount
    return gain.clip(0.0, np.inf, out=gain)  # twice as fast as np.maximum
