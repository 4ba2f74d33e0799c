"""A spherical-radial rule for the mean of a function of a few normals (Genz and Monahan 1998).

A *frame* is a randomly rotated set of orthonormal axes, with a point at each end of each axis, at a
stratified radius. The rule is unbiased for any function and nearly exact for a cubic, so a smooth
value function needs far fewer points than on a lattice.
"""

import math
from functools import lru_cache

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array
from stopenv.sampling import lattice

_CENTRES = 2  # points at the origin; one would do, but inner samples come in even numbers


def points_within(inner_samples: int, dimensions: int) -> int:
    """The most points, up to `inner_samples`, that whole frames can use; 0 if no frame fits."""
    frames = (inner_samples - _CENTRES) // (2 * dimensions)
    return 2 * dimensions * frames + _CENTRES if frames > 0 else 0


def weighted_points(
    rng: np.random.Generator, dimensions: int, inner_samples: int, parents: int
) -> tuple[Array, Array]:
    """The points, shape (dimensions, inner samples, parents), and their weights.

    The weights have shape (inner samples, parents), and a mean of 1 for each parent.
    """
    frames = (inner_samples - _CENTRES) // (2 * dimensions)
    squares, weights = _radii(rng, dimensions, frames, parents)
    turns = rng.standard_normal((dimensions, dimensions, parents))
    _orthonormalise(turns)
    points, half = np.empty((dimensions, inner_samples, parents)), frames * dimensions
    np.matmul(_directions(dimensions, frames), turns, out=points[:, :half])
    _scale_and_mirror(points, np.sqrt(squares))
    weights *= inner_samples / (2 * half)
    outer = np.repeat(weights, dimensions, axis=0)
    centre = (inner_samples - 2 * dimensions * weights.sum(axis=0)) / _CENTRES
    return points, np.vstack([outer, outer, *[centre] * _CENTRES])


def _radii(rng: np.random.Generator, d: int, frames: int, parents: int) -> tuple[Array, Array]:
    """Squared radii, one from each stratum, and their likelihood ratios, each (frames, parents).

    They are nearly chi-squared with `d + 2` degrees of freedom, by Wilson and Hilferty's cube.
    """
    uniforms = (np.arange(frames)[:, None] + rng.random(parents)) / frames
    scores, freedom = np.empty(uniforms.shape), d + 2
    lattice.normal_quantiles(uniforms.clip(2.0**-53, 1 - 2.0**-53).ravel(), scores.ravel())
    slope = math.sqrt(2 / (9 * freedom))
    root = np.maximum(1 - slope**2 + slope * scores, 1e-30)
    squares = freedom * root * root * root
    constant = math.log(3 * slope * math.sqrt(2 * math.pi)) + d / 2 * math.log(freedom / 2)
    logs = (1.5 * d - 1) * np.log(root) + (scores * scores - squares) / 2
    return squares, np.exp(logs + constant - math.lgamma(d / 2))


@lru_cache(maxsize=32)
def _directions(dimensions: int, frames: int) -> Array:
    """The axes of some fixed frames, one to a row. Each parent rotates them all together."""
    frame = np.random.default_rng(0).standard_normal((dimensions, dimensions, frames))
    _orthonormalise(frame)
    return np.ascontiguousarray(frame.transpose(2, 0, 1).reshape(-1, dimensions))


@kernel
def _orthonormalise(matrices: Array) -> None:
    """Orthonormalise the rows in place, by Gram-Schmidt. The last axis runs over the matrices."""
    size, _, count = matrices.shape
    products = np.empty(count)
    for row in range(size):
        for other in range(row + 1):
            products[:] = 0.0
            for k in range(size):
                for i in range(count):
                    products[i] += matrices[row, k, i] * matrices[other, k, i]
            for k in range(size):
                for i in range(count):
                    if other < row:
                        matrices[row, k, i] -= products[i] * matrices[other, k, i]
                    else:
                        matrices[row, k, i] /= math.sqrt(products[i])


@kernel
def _scale_and_mirror(points: Array, radii: Array) -> None:
    dimensions, half = len(points), len(points) * len(radii)
    for k in range(dimensions):
        for j in range(half):
            drawn, mirrored, radius = points[k, j], points[k, half + j], radii[j // dimensions]
            for i in range(len(radius)):
                drawn[i] *= radius[i]
            for i in range(len(radius)):
                mirrored[i] = -drawn[i]
        points[k, 2 * half :] = 0.0
