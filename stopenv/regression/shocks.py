"""Fits to targets of which a few are many orders of magnitude out, as after a rare event.

A plane in double precision takes those first. Single precision then suffices for what is left.
"""

import numpy as np

from stopenv.regression.least_squares import limits_of, standardiser
from stopenv.regression.surface import Surface, Surfaces
from stopenv.runtime.states import Array

_SHOCKED = 30.0  # a deviation over the range of the middle 70%


def has_shocks(rows: Array) -> bool:
    """Whether a few columns make nearly all the variance of one of these rows."""
    low, high = np.quantile(rows, [0.15, 0.85], axis=1)
    return bool((rows.std(axis=1) > _SHOCKED * (high - low) + 1e-12 * np.abs(high)).any())


def plane_of(inputs: Array, targets: Array) -> Array:
    """The slopes, (outputs, k), for `inputs`, (k, n), and `targets`, (outputs, n)."""
    centre, inverse_scale = standardiser(inputs)
    x, y = (inputs.T - centre) * inverse_scale, targets.T - targets.mean(axis=1)
    return np.linalg.lstsq(x, y, rcond=1e-6)[0].T * inverse_scale


def with_plane(surface: Surface, slopes: Array, targets: Array) -> Surfaces:
    """`surface`, which was fitted to the `targets` less that plane, with the plane put back."""
    if isinstance(surface, Surfaces):
        hinges, heights = surface.weights, surface.heights.astype(float)
    else:
        hinges = surface.weights[1:]
        heights = np.append(surface.weights[0], surface.heights[1:]).astype(float)[None]
    k, (levels, spreads, _, _) = slopes.shape[1], surface.output.reshape(4, -1)
    heights *= spreads[:, None]
    scales = surface.inverse_scale[:k]
    heights[:, :k] += np.divide(slopes, scales, out=np.zeros_like(slopes), where=scales > 0)
    output = [levels + slopes @ surface.centre[:k], np.ones(len(levels)), *limits_of(targets)]
    frame = surface.tamed, surface.centre, surface.inverse_scale
    table = surface.keys, surface.corrections.reshape(len(levels), len(surface.keys))
    return Surfaces(*frame, hinges.astype(float), heights, np.array(output), *table)
