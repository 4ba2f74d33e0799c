"""New units for what a fit still misses, since descent only finds a local optimum."""

import numpy as np

from stopenv.regression.hinges import Block, Hinges
from stopenv.runtime.states import Array

_CANDIDATES = 192  # the number of candidate hinges, and of candidate waves
_EVIDENCE = 24.0  # a new unit must gain this many times what it would on pure noise
# The range of a new unit's slope, per standard deviation of its direction.
_BLUNTEST, _SHARPEST = 0.8, 8.0
_BASE_CHANCE = 0.5  # a weight shared among all inputs, so that any of them may be proposed
_TERM_CHANCES = (1, 0.7, 0.3)  # the chances that a sparse direction uses each of its three inputs
_SIGN_CHANCES = (0.4, 0.2, 0.4)  # the chances to subtract, omit or add a second direction
_WAVE_PATHS = 1_024  # the paths on which waves are matched to the residual


def with_new_units(
    hinges: Hinges, block: Block, unwhiten: Array, most: int, change: int, rng: np.random.Generator
) -> Hinges:
    """`hinges` with the weakest units replaced by new ones, and at most `most` in all.

    It makes room for at least `change` new units. The heights must then be fitted again.
    """
    values, _, residual = hinges.forward(block)
    columns = np.vstack([block.x, values[1:], block.y]).astype(np.float64)
    gram, linear = columns @ columns.T, len(block.x)
    kept = _strongest(gram, linear, most - change)
    used = np.append(np.arange(linear), linear + kept)
    root = np.linalg.cholesky(_ridged(gram[np.ix_(used, used)]))
    basis = (np.linalg.inv(root) @ columns[used]).astype(np.float32)
    residual = block.y - (basis @ block.y) @ basis

    directions = _proposed(hinges, block, residual, unwhiten, rng)
    candidates = _placed(directions, block, residual, rng)
    offered = candidates.forward(block)[0][1:]
    new = _selected(offered, basis, residual, most - len(kept))

    weights = np.vstack([hinges.weights[1 + kept], candidates.weights[1 + new]])
    heights = np.append(hinges.heights[1 + kept], np.zeros(len(new), np.float32))
    waves = np.append(1 + kept >= hinges.first_wave, 1 + new >= candidates.first_wave)
    order = np.argsort(waves, kind="stable")
    return Hinges(
        np.vstack([hinges.weights[:1], weights[order]]),
        np.append(hinges.heights[:1], heights[order]),
        int(waves.sum()),
    )


def _ridged(gram: Array) -> Array:
    return gram + np.diag(1e-7 * np.diag(gram) + 1e-30)


def _strongest(gram: Array, linear: int, count: int) -> Array:
    """The `count` units that backward elimination keeps."""
    inverse = np.linalg.inv(_ridged(gram[:-1, :-1]))
    heights, kept = inverse @ gram[:-1, -1], list(range(linear, len(inverse)))
    while len(kept) > count:
        weakest = kept.pop(int(np.argmin(heights[kept] ** 2 / np.diag(inverse)[kept])))
        column = inverse[weakest] / inverse[weakest, weakest]
        heights = heights - column * heights[weakest]
        inverse = inverse - np.outer(column, inverse[weakest])
    return np.array(kept, int) - linear


def _proposed(
    hinges: Hinges, block: Block, residual: Array, unwhiten: Array, rng: np.random.Generator
) -> Array:
    """Candidate directions: sparse ones, and sums of those in use, which can model products."""
    standard = unwhiten[:-1, :-1] @ block.x[:-1]
    in_use = np.linalg.lstsq(unwhiten[:-1, :-1].T, hinges.weights[:, :-1].T, rcond=None)[0]
    relevances = (in_use**2 @ hinges.heights**2, _varies_with(standard, residual))
    chances = sum(each / (each.sum() or 1) for each in relevances) + _BASE_CHANCE / len(standard)
    n = 4 * _CANDIDATES
    picked = rng.choice(len(standard), (n, 3), p=chances / np.sum(chances))
    amounts = rng.standard_normal((n, 3)) * (rng.random((n, 3)) < _TERM_CHANCES)
    sparse = np.einsum("nj,njk->nk", amounts, unwhiten[picked, :-1])
    sparse *= (
        _BLUNTEST
        * (_SHARPEST / _BLUNTEST) ** rng.random((n, 1))
        / (np.linalg.norm(sparse, axis=1, keepdims=True) + 1e-30)
    )
    pairs = hinges.weights[rng.integers(len(hinges.weights), size=(2, n)), :-1]
    sums = pairs[0] + rng.choice([-1, 0, 1], (n, 1), p=_SIGN_CHANCES) * pairs[1]
    return rng.permutation(np.vstack([sparse, sums])).astype(np.float32)


def _varies_with(standard: Array, residual: Array) -> Array:
    """How far the residual, or its size, moves with each input's square."""
    squares = standard**2 - np.mean(standard**2, axis=1, keepdims=True)
    squares /= np.linalg.norm(squares, axis=1, keepdims=True) + 1e-30
    return np.asarray((squares @ residual) ** 2 + (squares @ np.abs(residual)) ** 2)


def _placed(directions: Array, block: Block, residual: Array, rng: np.random.Generator) -> Hinges:
    """Hinges with knots where the residual is large, and the waves that match it best."""
    for_hinges = directions[:_CANDIDATES]
    chances = np.abs(residual).astype(float) + 1e-30
    knots = block.x[:, rng.choice(len(residual), len(for_hinges), p=chances / chances.sum())]
    biases = -np.einsum("ck,kc->c", for_hinges, knots[:-1] / knots[-1])
    angles = directions @ block.x[:-1, :_WAVE_PATHS]
    sine, cosine = (wave(angles) @ residual[:_WAVE_PATHS] for wave in (np.sin, np.cos))
    best = np.argsort(sine**2 + cosine**2)[-_CANDIDATES:]
    weights = np.column_stack(
        [
            np.vstack([for_hinges, directions[best]]),
            np.append(biases, np.arctan2(cosine, sine)[best]),
        ]
    )
    weights = np.vstack([np.zeros_like(weights[:1]), weights]).astype(np.float32)
    return Hinges(weights, np.zeros(len(weights), np.float32), len(best))


def _selected(offered: Array, basis: Array, residual: Array, count: int) -> Array:
    """The `offered` units that forward selection adds to the orthonormal `basis`."""
    floor = 1e-5 * np.einsum("cn,cn->c", offered, offered) + 1e-30
    offered = offered - (offered @ basis.T) @ basis
    gram, moments = (offered @ offered.T).astype(float), (offered @ residual).astype(float)
    loss, chosen = float(residual @ residual), []
    for _ in range(count):
        gains = moments**2 / (np.diag(gram).clip(0) + floor)
        best = int(np.argmax(gains))
        if gains[best] <= _EVIDENCE * max(loss / len(residual), 1e-11):
            break
        chosen.append(best)
        column = gram[best] / (gram[best, best] + floor[best])
        loss, moments = loss - gains[best], moments - column * moments[best]
        gram = gram - np.outer(column, gram[best])
        moments[chosen] = 0
    return np.array(chosen, int)
