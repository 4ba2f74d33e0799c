"""Randomly shifted, mirrored lattice points: evenly spread, yet each one exactly uniform."""

import math
from functools import lru_cache

import numpy as np

from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

_DIMENSIONS = 128  # later dimensions reuse these steps, under shifts of their own
_CANDIDATES = 256  # steps that are tried for each dimension, at most, to bound the search
_TAIL = 0.02425  # the chance at which Acklam's approximation turns to its formula for the tails
_DIMENSION_WEIGHT = 0.05  # of each dimension in the lattice's weighted discrepancy


@lru_cache(maxsize=32)
def steps(points: int) -> Array:
    """The generating vector of a rank-1 lattice, chosen component by component."""
    candidates = np.array([z for z in range(1, points // 2 + 2) if math.gcd(z, points) == 1])
    if len(candidates) > _CANDIDATES:
        candidates = candidates[np.linspace(0, len(candidates) - 1, _CANDIDATES).astype(int)]
    x = np.outer(candidates, np.arange(points)) % points / points
    discrepancy = 2 * np.pi**2 * (x * x - x + 1 / 6)
    product, chosen = np.ones(points), []
    for _ in range(_DIMENSIONS):
        # Rounded, so that ties fall the same way on every machine.
        best = int(np.argmin(np.round(discrepancy @ product / product.sum(), 9)))
        chosen.append(candidates[best])
        product *= 1 + _DIMENSION_WEIGHT * discrepancy[best]
    return np.array(chosen, dtype=np.int64)


def points(shifts: Array, first_dimension: int, inner_samples: int, normal: bool) -> Array:
    """Uniforms or normals, shape (inner samples * parents, d), from uniform `shifts` (d, parents).

    Row `j * parents + i` is inner sample `j` of parent `i`. `inner_samples` must be even.
    """
    dimensions, parents = shifts.shape
    out = np.empty((inner_samples * parents, dimensions), order="F")
    _fill(
        out.T.reshape(dimensions, 2, -1), shifts, steps(inner_samples // 2), first_dimension, normal
    )
    return out


@kernel
def _fill(out: Array, shifts: Array, generator: Array, first: int, normal: bool) -> None:
    dimensions, parents = shifts.shape
    points = out.shape[2] // parents
    for k in range(dimensions):
        drawn, mirrored, shift = out[k, 0], out[k, 1], shifts[k]
        grid = mirrored.reshape(points, parents)
        step, place = generator[(first + k) % len(generator)] % points, 0
        for j in range(points):
            point = place / points
            for i in range(parents):
                u = shift[i] + point
                u = u - 1.0 if u >= 1.0 else u
                grid[j, i] = u if u > 2.0**-53 else 2.0**-53
            place += step - points * (place + step >= points)
        if normal:
            normal_quantiles(mirrored, drawn)
            for i in range(len(drawn)):
                mirrored[i] = -drawn[i]
        else:
            for i in range(len(drawn)):
                drawn[i] = 1.0 - mirrored[i]


@kernel
def normal_quantiles(u: Array, out: Array) -> None:
    """The inverse normal distribution function, by Peter Acklam's coefficients (error 1.2e-9).

    The central formula runs on everything, without a branch; the tails are then redone.
    """
    for i in range(len(u)):
        q = u[i] - 0.5
        r = q * q
        top = (-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687
        top = ((top * r + 138.3577518672690) * r - 30.66479806614716) * r + 2.506628277459239
        low = (-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866
        low = ((low * r + 66.80131188771972) * r - 13.28068155288572) * r + 1.0
        out[i] = q * top / low
    tails, count = np.empty(len(u) + 1, np.uint32), np.uint32(0)
    for i in range(len(u)):  # listed without a branch, which would be mispredicted
        tails[count] = i
        count += np.uint32(abs(u[i] - 0.5) > 0.5 - _TAIL)
    for i in tails[:count]:
        r = math.sqrt(-2.0 * math.log(min(u[i], 1.0 - u[i])))
        top = (-0.007784894002430293 * r - 0.3223964580411365) * r - 2.400758277161838
        top = ((top * r - 2.549732539343734) * r + 4.374664141464968) * r + 2.938163982698783
        low = (0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996
        low = (low * r + 3.754408661907416) * r + 1.0
        out[i] = math.copysign(top / low, u[i] - 0.5)
