"""Fits to targets of which a few are many orders of magnitude larger, as after a rare event.

A linear fit in double precision explains those first. Single precision then suffices for the rest.
"""

import numpy as np

from stopenv.regression.least_squares import limits_of, standardiser
from stopenv.regression.surface import Surface, Surfaces
from stopenv.runtime.states import Array

# A row has shocks if its standard deviation is this many times the range of its middle 70%.
_SHOCKED = 30.0
_MIDDLE = (0.15, 0.85)  # the quantiles of that range


def has_shocks(rows: Array) -> bool:
    """Whether a few columns make nearly all the variance of one of these rows."""
    low, high = np.quantile(rows, _MIDDLE, axis=1)
    return bool((rows.std(axis=1) > _SHOCKED * (high - low) + 1e-12 * np.abs(high)).any())


def linear_fit_of(inputs: Array, targets: Array) -> Array:
    """The slopes, (outputs, k), for `inputs`, (k, n), and `targets`, (outputs, n)."""
    centre, inverse_scale = standardiser(inputs)
    x, y = (inputs.T - centre) * inverse_scale, targets.T - targets.mean(axis=1)
    return np.linalg.lstsq(x, y, rcond=1e-6)[0].T * inverse_scale


def with_linear_fit(model: Surface, slopes: Array, targets: Array) -> Surfaces:
    """`model` plus the linear fit with these `slopes`, which was taken off its `targets`."""
    if isinstance(model, Surfaces):
        hinges, heights = model.weights, model.heights.astype(float)
    else:
        hinges = model.weights[1:]
        heights = np.append(model.weights[0], model.heights[1:]).astype(float)[None]
    k, (levels, deviations, _, _) = slopes.shape[1], model.output.reshape(4, -1)
    heights *= deviations[:, None]
    scales = model.inverse_scale[:k]
    heights[:, :k] += np.divide(slopes, scales, out=np.zeros_like(slopes), where=scales > 0)
    output = [levels + slopes @ model.centre[:k], np.ones(len(levels)), *limits_of(targets)]
    scaling = model.tamed, model.centre, model.inverse_scale
    table = model.keys, model.corrections.reshape(len(levels), len(model.keys))
    return Surfaces(*scaling, hinges.astype(float), heights, np.array(output), *table)
