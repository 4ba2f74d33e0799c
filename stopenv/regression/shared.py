"""Several targets on one set of hinges. A few choose the hinges, and all are fitted on them."""

from dataclasses import dataclass, replace

import numpy as np

from stopenv.regression.least_squares import (
    Regression,
    limits_of,
    row_weights,
    with_table,
)
from stopenv.regression.surface import Surface, Surfaces, with_log_scaled
from stopenv.regression.units import basis
from stopenv.runtime.states import Array
from stopenv.runtime.workers import spans

LEADERS = 3  # the most targets whose own fits supply the hinges
_BLOCK = 4_096  # the paths in one task of a thread


@dataclass
class SharedRegression:
    """A `Regression` for several targets that share their hinges.

    Up to three targets get a nonlinear fit of their own. Every target is then fitted by linear
    least squares on all the hinges of those fits, so that further targets cost little. Members that
    are not listed here are internal.

    Parameters
    ----------
    regression : Regression
        The settings of the nonlinear fits.
    leading : int
        The first, middle and last of the first `leading` targets supply the hinges. It is from 1 to
        the number of targets.

    Methods
    -------
    fit(inputs, targets, usual)
        Fit a model to several targets.
    """

    regression: Regression
    leading: int

    def __post_init__(self) -> None:
        self._regressions = [replace(self.regression) for _ in range(LEADERS)]
        self.lead_among(np.arange(self.leading))

    def lead_among(self, rows: Array) -> None:
        """Have the next fits take their hinges from the first, middle and last of these targets."""
        chosen = np.unique(rows[np.linspace(0, len(rows) - 1, LEADERS).round().astype(int)])
        self._leaders = dict(zip(chosen.tolist(), self._regressions, strict=False))

    def fit(self, inputs: Array, targets: Array, usual: int | None = None) -> Surface:
        """Fit a model to several targets.

        Parameters
        ----------
        inputs : numpy.ndarray
            Finite floats of shape (k, n), with a row for each input and a column for each sample.
        targets : numpy.ndarray
            Finite floats of shape (outputs, n).
        usual : int, optional
            The number of samples, from the first on, that are typical, as in `Regression.fit`.

        Returns
        -------
        Surface
            The fitted model. Its values for `m` samples have shape (outputs, m), or (m,) if there
            is one target.
        """
        led = [each.fit(inputs, targets[row], usual) for row, each in self._leaders.items()]
        if len(targets) == 1:
            return led[0]
        scaling = max(led, key=lambda model: len(model.weights))
        hinges = np.vstack([s.weights[1:] for s in led if _same_scaling(s, scaling)])
        x, usual = with_log_scaled(inputs, scaling.tamed), usual or targets.shape[1]
        levels = targets[:, :usual].mean(axis=1)
        deviations = targets.std(axis=1)
        y = (targets - levels[:, None]) / np.where(deviations > 0, deviations, 1)[:, None]
        weights = row_weights(
            x, scaling.centre, scaling.inverse_scale, np.abs(y).max(axis=0), usual
        )

        def moments(rows: slice) -> Array:
            own = np.ascontiguousarray(x[:, rows])
            columns = basis(own, scaling.centre, scaling.inverse_scale, hinges) * weights[rows]
            return np.hstack([columns @ columns.T, columns @ (y[:, rows] * weights[rows]).T])

        both = np.sum(self.regression.workers.map(moments, spans(len(weights), _BLOCK)), axis=0)
        gram, wanted = np.split(both, [len(both)], axis=1)
        heights = np.linalg.solve(gram + np.diag(1e-9 * np.diag(gram) + 1e-30), wanted)
        models = Surfaces(
            scaling.tamed,
            scaling.centre,
            scaling.inverse_scale,
            hinges,
            np.ascontiguousarray(heights.T, np.float32),
            np.array([levels, deviations, *limits_of(targets)]),
            scaling.keys[:0],
            np.zeros((len(targets), 0)),
        )
        tabled = with_table(models, x, targets, inputs)
        if not len(tabled.keys):
            return tabled
        # Single precision rounds differently in each batch, which would show in a nearly exact fit.
        return replace(tabled, weights=hinges.astype(float), heights=tabled.heights.astype(float))


def _same_scaling(one: Surface, other: Surface) -> bool:
    parts = ("tamed", "centre", "inverse_scale")
    return all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)
