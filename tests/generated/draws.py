"""Ways of drawing the same noise for a batch, and of dealing the draws out to its rows."""

import numpy as np
import pandas as pd
from scipy import stats


def _redrawn(draw, accepts, n):
    values = draw(n)
    for _ in range(1_000):
        if not (again := ~accepts(values)).any():
            return values
        values[again] = draw(again.sum())
    raise RuntimeError("A rejection loop was given no acceptable draw in 1,000 rounds.")


def _quantiles(noise, u):
    return noise.scipy.ppf(np.clip(u, 1e-300, 1 - 1e-16), *noise.parameters)


def _by_rejection(noise, rng, n):
    if noise.name in ("normal", "student"):
        sizes = _redrawn(lambda k: noise.draw(rng, k), lambda z: z >= 0, n)
        return sizes * rng.choice([-1, 1], n)
    return _quantiles(noise, _redrawn(lambda k: rng.uniform(0, 1.25, k), lambda u: u < 1, n))


def _in_other_words(noise, rng, n):
    if noise.name == "binomial":
        return rng.binomial(np.full(n, noise.parameters[0]), noise.parameters[1])
    if noise.name == "die":
        return rng.integers(*noise.parameters, n)
    if noise.name == "normal":
        return rng.standard_normal((n, 2)) @ [0.6, -0.8]
    return _quantiles(noise, rng.random(n))


# Each gives `n` draws of a `Noise`.
SOURCES = {
    "numpy": lambda noise, rng, n: noise.draw(rng, n),
    "scipy": lambda noise, rng, n: noise.scipy.rvs(*noise.parameters, size=n, random_state=rng),
    "rejection": _by_rejection,
    "other": _in_other_words,
}

# Each gives `n` flags that are true with the chance `p`.
EVENTS = {
    "low uniform": lambda p, rng, n: rng.random(n) < p,
    "high uniform": lambda p, rng, n: rng.uniform(size=n) > 1 - p,
    "normal tail": lambda p, rng, n: rng.normal(size=n) > stats.norm.isf(p),
    "choice": lambda p, rng, n: rng.choice(2, n, p=[1 - p, p]) == 1,
    "poisson": lambda p, rng, n: rng.poisson(-np.log1p(-p), n) > 0,
    "binomial": lambda p, rng, n: rng.binomial(1, p, n) > 0,
    "array of trials": lambda p, rng, n: rng.binomial(np.ones(n, int), p) > 0,
    "binom.rvs": lambda p, rng, n: stats.binom.rvs(1, p, size=n, random_state=rng) > 0,
}


def _masked(draw, x, first):
    z, dealt = draw(len(x)), np.zeros(len(x))
    dealt[first], dealt[~first] = z[first], z[~first]
    return dealt


def _packed(draw, x, first):
    z, dealt = draw(len(x)), np.zeros(len(x))
    dealt[first], dealt[~first] = z[: first.sum()], z[first.sum() :]
    return dealt


def _sized(draw, x, first):
    dealt = np.zeros(len(x))
    for rows in (first, ~first):
        if rows.any():
            dealt[rows] = draw(rows.sum())
    return dealt


def _sorted(draw, x, first):
    dealt = np.zeros(len(x))
    dealt[np.argsort(x, kind="stable")] = draw(len(x))
    return dealt


def _in_pandas(draw, x, first):
    frame = pd.DataFrame({"x": x}).sort_values("x")
    frame["z"] = draw(len(frame))
    return frame.sort_index()["z"].to_numpy(float)


# Each gives a draw to every row. `draw(n)` makes `n` of them, and `first` marks a group of rows:
# those that still run, or those with a high level if episodes never end.
ROWS = {
    "plain": lambda draw, x, first: draw(len(x)),
    "masked": _masked,
    "packed": _packed,
    "sized": _sized,
    "split": lambda draw, x, first: _sized(draw, x, np.arange(len(x)) < len(x) // 2),
    "sorted": _sorted,
    "pandas": _in_pandas,
}
