"""Fits that are net of an env's earnings so far, which its reward and its value both include."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stopenv.core.process import Process
from stopenv.regression.inputs import earnings_input
from stopenv.regression.least_squares import Regression
from stopenv.regression.shared import SharedRegression
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

# The earnings stay an input only if they explain this share of the targets' variance.
_NOTABLE = 1e-4
_BY_CHANCE = 80.0  # they must also explain this many times what an input would on pure noise
_BULK = 0.85  # the quantile at which errors are capped, so that a few outliers do not decide


@dataclass(frozen=True)
class NetFit:
    """The continuation value as the `earnings` input plus a fit of what is still to come.

    In some envs the future depends on the total so far, as in a game where it can be lost. Their
    fit `keeps` the earnings as an input.
    """

    fit: Any
    earnings: int
    keeps: bool

    def __call__(self, inputs: Array) -> Array:
        values: Array = self.fit(self.net_inputs(inputs)) + inputs[self.earnings]
        return values

    def net_inputs(self, inputs: Array) -> Array:
        if not 0 < self.earnings < len(inputs):
            raise ValueError("a fit takes off an input that it does not have")
        return netted(np.ascontiguousarray(inputs), self.earnings, self.keeps)


@kernel
def netted(inputs: Array, earnings: int, keeps: bool) -> Array:
    """`inputs` with the earnings taken off the reward, and set to 0 unless it `keeps` them."""
    result = inputs.copy()
    for i in range(inputs.shape[1]):
        gain = inputs[0, i] - inputs[earnings, i]
        # The rounding error of a large total must not be mistaken for a signal.
        result[0, i] = gain if abs(gain) > 1e-15 * abs(inputs[0, i]) else 0.0
        result[earnings, i] *= keeps
    return result


class DatedRegression:
    """A regression for the continuation values of all a problem's modes, one date at a time.

    Fit the dates from the horizon back, since each fit starts from the previous one. If an env's
    reward includes what it has paid so far, that total is subtracted before the fit and added back
    to the fitted values.

    Parameters
    ----------
    simulator : Simulator
        The problem's simulator, such as `training.simulator`.
    regression : Regression
        The settings of the regression.

    Attributes
    ----------
    fits : dict
        The fits so far, by date. It can be the `continuation` of a `Rule`.
    """

    def __init__(self, simulator: Process, regression: Regression) -> None:
        self.fits: dict[int, Any] = {}
        self._graph = graph = simulator.graph
        self._earnings = earnings_input(simulator) if simulator.horizon else None
        # The first regression leaves the earnings out of its inputs, and the second keeps them.
        self._regressions = [SharedRegression(regression, graph.choosing_modes) for _ in range(2)]

    def fit(self, t: int, inputs: Array, targets: Array) -> Callable[[Array], Array]:
        """Fit the continuation values of one date, and keep the result in `fits`.

        Parameters
        ----------
        t : int
            The date, before the horizon.
        inputs : numpy.ndarray
            The inputs of `n` paths at that date, shape (k, n), from `observed_inputs`.
        targets : numpy.ndarray
            What each path earns by continuing in each mode, shape (modes, n). One stop has one
            mode.

        Returns
        -------
        callable
            A function from inputs of shape (k, m) to fitted values of shape (modes, m), or (m,) if
            there is one mode.
        """
        return self._fit_with(SharedRegression.fit, t, inputs, targets)

    def _fit_with(
        self,
        method: Callable[[SharedRegression, Array, Array], Any],
        t: int,
        inputs: Array,
        targets: Array,
    ) -> Callable[[Array], Array]:
        """`fit`, with `method` in place of `SharedRegression.fit`."""
        for each in self._regressions:
            each.lead_among(self._graph.usual_modes(t + 1))
        fits = [partial(method, each) for each in self._regressions]
        if self._earnings is None or not np.ptp(inputs[self._earnings]):
            self.fits[t] = fits[0](inputs, targets)
        else:
            self.fits[t] = _net_fit(fits, np.ascontiguousarray(inputs), targets, self._earnings)
        found: Callable[[Array], Array] = self.fits[t]
        return found


def _net_fit(fits: Sequence[Any], inputs: Array, targets: Array, earnings: int) -> NetFit:
    """Fit without the earnings as an input, or with them if that is clearly better."""
    net = targets - inputs[earnings]

    def tried(keeps: bool) -> tuple[NetFit, float]:
        found = NetFit(fits[keeps](netted(inputs, earnings, keeps), net), earnings, keeps)
        squares = (found(inputs) - targets) ** 2
        return found, float(np.mean(squares.clip(max=np.quantile(squares, _BULK))))

    without, error = tried(False)
    if error <= (least := max(_NOTABLE * net.var(), _BY_CHANCE * error / net.shape[-1])):
        return without
    kept, less = tried(True)
    return kept if error - less > least else without
