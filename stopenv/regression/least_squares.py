"""`Regression`, which fits a `Surface` to targets, starting from its previous fit."""

from dataclasses import dataclass, replace

import numpy as np

from stopenv.regression.hinges import GROWN_DIRECTIONS, Block, Hinges, descend, refit_heights
from stopenv.regression.new_units import with_new_units
from stopenv.regression.surface import Surface, hashes, with_log_scaled
from stopenv.runtime.states import Array
from stopenv.runtime.workers import Workers, spans

_BLOCK = 4_096  # the most paths in one task of a thread
_MANY_HINGES = 20  # with more hinges, even a few paths are worth two threads
_PROBE = 2_000  # the paths that are examined for heavy tails, and for inputs that recur
# An input is heavy-tailed if its standard deviation is over this many times the range of its middle
# 70%. For a normal the ratio is 0.48.
_HEAVY = 1.5
_MOST_LOG_SCALED = 16  # the most inputs that get a log-scaled copy
_PATHS_PER_HINGE = 60  # the fewest training paths that support one hinge
_COLD_ITERATIONS = 4  # a first fit gets this many times the steps of a later one
_LOG_ITERATIONS = 4  # the same factor for targets on a log scale, where errors are magnified
# A weight shared among all inputs, so that none is left out of the initial directions.
_BASE_RELEVANCE = 0.1
# An exploring row within `_FAR` standard deviations has the weight `_FAR_WEIGHT`, and one further
# out has less.
_FAR, _FAR_WEIGHT = 4.0, 0.3
_NO_KEYS, _NO_CORRECTIONS = np.zeros(0, np.int64), np.zeros(0)
_QUANTILES = (0.15, 0.5, 0.85)  # these give an input's median and its middle 70%
# An input's log scale begins at this quantile of its excess over its least value.
_SMALL_QUANTILE = 0.1
_HELD_OUT_EVERY = 8  # one path in this many is held out, to choose among the steps of a fit
# A growing fit keeps one unit in this many open for new ones: at its first date, and at later ones.
_COLD_TURNOVER, _TURNOVER = 4, 8
_BELOW = 0.1  # the share of the targets' range by which a model may go under the least of them
_WHITENING_RIDGE = 1e-3  # keeps whitening from magnifying directions that hardly vary
_DISTINCT = 0.95  # a model gets no table if over this share of its samples have distinct inputs


@dataclass
class Regression:
    """Nonlinear least squares with a linear part and smooth hinges.

    A hinge is `sqrt(1 + (w . x)^2)`, a rounded absolute value, whose direction and knot are learned
    by Levenberg-Marquardt. Each fit starts from the hinges of the previous one, so use one object
    for a sequence of similar fits, such as those of successive dates. Heavy-tailed inputs also
    enter on a log-like scale, and inputs that recur, as discrete states do, get a table of
    corrections.

    Parameters
    ----------
    hinges : int
        The number of hinges, or 0 for a linear fit. A fit uses at most one for every 60 samples.
    iterations : int
        The most Levenberg-Marquardt steps in a fit. The first fit gets four times as many.
    rng : numpy.random.Generator
        The source of the initial hinges, such as `training.rng("hinges")`.
    workers : Workers
        The threads to use. Pass `training.workers`.
    spans_magnitudes : bool, default False
        Set it if the targets are on a log scale. Heavy-tailed inputs then enter on a log-like scale
        alone, and a fit gets four times the steps.
    most_units : int, default 0
        If this is over `hinges`, the model may grow to this many units, which are hinges or sines.

    Examples
    --------
    >>> from stopenv.toolkit import Regression, observed_inputs
    >>> class NextReward(stopenv.Agent):
    ...     def learn(self, training):
    ...         seen = training.sample(2_000)
    ...         regression = Regression(4, 3, training.rng("hinges"), training.workers)
    ...         inputs = observed_inputs(training.simulator, 0, seen[0])
    ...         self.forecast = regression.fit(inputs, seen[1, :, 1])(inputs)
    ...
    ...     def stops(self, t, observations):
    ...         return observations[:, 1] > 0.5
    >>> coin = stopenv.MarkovChain([[0.5, 0.5], [0.5, 0.5]], rewards=[0.0, 1.0], horizon=2)
    >>> round(float(NextReward().fit(coin).forecast.mean()), 1)
    0.5
    """

    hinges: int
    iterations: int
    rng: np.random.Generator
    workers: Workers
    spans_magnitudes: bool = False
    _previous: Surface | None = None
    most_units: int = 0

    def fit(self, inputs: Array, targets: Array, usual: int | None = None) -> Surface:
        """Fit a model to one target.

        Parameters
        ----------
        inputs : numpy.ndarray
            Finite floats of shape (k, n), with a row for each input and a column for each sample.
        targets : numpy.ndarray
            Finite floats of shape (n,).
        usual : int, optional
            The number of samples, from the first on, that are typical. The rest only explore
            unusual states, and get less weight the further out they lie. By default all are
            typical.

        Returns
        -------
        Surface
            The fitted model.
        """
        given, usual = inputs, usual or len(targets)
        centre, inverse_scale = standardiser(inputs[:, :usual])
        log_scaled = self._heavy_tails(inputs[:, :usual], inverse_scale)
        if len(log_scaled):
            inputs = with_log_scaled(given, log_scaled)
            centre, inverse_scale = standardiser(inputs[:, :usual])
        k, n = inputs.shape
        (level,), (inverse_deviation,) = standardiser(targets[None, :usual])
        if usual < n:
            # An input or target that varies only on exploring rows takes its scale from all rows.
            whole = standardiser(np.vstack([inputs, targets]))[1]
            inverse_scale = np.where(inverse_scale > 0, inverse_scale, whole[:-1])
            inverse_deviation = inverse_deviation or whole[-1]
        if self.spans_magnitudes:  # on the targets' log scale, a raw input would grow exponentially
            inverse_scale[log_scaled[:, 0].astype(int)] = 0
        surprises = np.abs(targets - level) * inverse_deviation
        weights = row_weights(inputs, centre, inverse_scale, surprises, usual)
        flat = Surface(
            log_scaled,
            centre,
            inverse_scale,
            np.zeros((1, k + 1), np.float32),
            np.ones(1, np.float32),
            np.array([level, 0.0, *limits_of(targets)]),
            _NO_KEYS,
            _NO_CORRECTIONS,
        )
        if not inverse_deviation or not inverse_scale.any():
            return flat

        parts = spans(n, _BLOCK if self.hinges <= _MANY_HINGES else min(_BLOCK, -(-n // 2)))
        standard = self.workers.map(
            lambda rows: (
                (inputs[:, rows] - centre[:, None]) * inverse_scale[:, None] * weights[rows]
            ),
            parts,
        )
        whiten, unwhiten = _whitening(np.sum(self.workers.map(lambda x: x @ x.T, standard), 0) / n)
        y = ((targets - level) * inverse_deviation * weights).astype(np.float32)

        def whitened(index: int) -> Block:
            x = np.empty((len(whiten), standard[index].shape[1]), np.float32)
            x[:-1], x[-1] = whiten[:-1, :-1] @ standard[index], weights[parts[index]]
            return Block(x, y[parts[index]])

        hinges = self._search(self.workers.map(whitened, range(len(parts))), flat, unwhiten)
        model = replace(
            flat,
            weights=(hinges.weights @ whiten).astype(np.float32),
            heights=hinges.heights,
            waves=hinges.waves,
            output=np.array([level, 1 / inverse_deviation, *flat.output[2:]]),
        )
        self._previous = model
        return with_table(model, inputs, targets, given)

    def _heavy_tails(self, inputs: Array, inverse_scale: Array) -> Array:
        """The heavy-tailed inputs, in the form that `with_log_scaled` takes.

        An input that was once log-scaled stays so, or this fit could not start from the previous
        one.
        """
        sample = np.sort(inputs[:, :_PROBE], axis=1)
        low, middle, high = sample[:, (sample.shape[1] * np.array(_QUANTILES)).astype(int)].T
        deviation = _reciprocal(inverse_scale)
        heavy = (deviation > _HEAVY * (high - low)) & (high - low > 1e-9 * np.abs(middle))
        previous = self._previous
        if previous is not None and len(previous.centre) - len(previous.tamed) == len(heavy):
            heavy[previous.tamed[:, 0].astype(int)] = True
        scale = np.where(high > low, (high - low) / 2, np.where(deviation > 0, deviation, 1.0))
        if self.spans_magnitudes:
            middle = sample[:, 0]
            above = np.where(sample > middle[:, None], sample - middle[:, None], np.nan)
            above[:, -1] = scale
            scale = np.nanquantile(above, _SMALL_QUANTILE, axis=1)
        return np.column_stack([np.arange(len(heavy)), middle, scale])[heavy][:_MOST_LOG_SCALED]

    def _search(self, blocks: list[Block], scaling: Surface, unwhiten: Array) -> Hinges:
        """Optimise the units, from those of the previous fit if they have the right shape."""
        supported = sum(len(block.y) for block in blocks) // _PATHS_PER_HINGE
        count, most = min(self.hinges, supported), min(self.most_units, supported)
        previous, repeats, waves = self._previous, 1, 0
        if previous is not None and previous.weights.shape[1] == len(unwhiten):
            grown = len(previous.heights) - 1
            count = grown if count < grown <= most else count
        if previous is not None and previous.weights.shape == (1 + count, len(unwhiten)):
            weights, waves = _restandardised(previous, scaling) @ unwhiten, previous.waves
        else:
            weights, repeats = (
                _initial_weights(count, blocks[0], unwhiten, self.rng),
                _COLD_ITERATIONS,
            )
        weights[0] = 0
        heights = np.zeros(1 + count, np.float32)
        heights[0] = 1
        hinges = Hinges(weights.astype(np.float32), heights, waves)
        if not count:
            return refit_heights(hinges, blocks, self.workers)
        cut = len(blocks[0].y) // _HELD_OUT_EVERY
        held_out = Block(
            np.ascontiguousarray(np.hstack([block.x[:, :cut] for block in blocks])),
            np.concatenate([block.y[:cut] for block in blocks]),
        )
        kept = [Block(block.x[:, cut:].copy(), block.y[cut:]) for block in blocks]
        hinges = refit_heights(hinges, kept, self.workers)
        if most <= self.hinges:
            steps = repeats * self.iterations * (_LOG_ITERATIONS if self.spans_magnitudes else 1)
            hinges = descend(hinges, kept, held_out, steps, self.workers)
        else:
            for _ in range(repeats):
                hinges = self._grown(hinges, kept, held_out, unwhiten, most, cold=repeats > 1)
        return refit_heights(hinges, blocks, self.workers)

    def _grown(
        self,
        hinges: Hinges,
        blocks: list[Block],
        held_out: Block,
        unwhiten: Array,
        most: int,
        cold: bool,
    ) -> Hinges:
        """One round of growth: replace the weakest units, and keep the result if it does better."""
        block = blocks[self.rng.integers(max(len(blocks) - 1, 1))]  # the last may be short
        new = with_new_units(
            hinges, block, unwhiten, most, most // (_COLD_TURNOVER if cold else _TURNOVER), self.rng
        )
        new = refit_heights(new, blocks, self.workers)
        new = descend(new, blocks, held_out, self.iterations, self.workers, GROWN_DIRECTIONS)
        return min(hinges, new, key=lambda each: each.loss(held_out))


def row_weights(
    inputs: Array, centre: Array, inverse_scale: Array, surprises: Array, usual: int
) -> Array:
    """The weight of each row, shape (n,), which is 1 for the first `usual` rows.

    `surprises` are the targets' distances from their mean, in standard deviations.
    """
    weights = np.ones(len(surprises))
    if usual < len(weights):
        reach = np.abs((inputs[:, usual:] - centre[:, None]) * inverse_scale[:, None]).max(axis=0)
        reach = np.maximum(reach, surprises[usual:])
        weights[usual:] = np.maximum(_FAR_WEIGHT / np.maximum(reach / _FAR, 1) ** 2, 1e-15)
    return weights


def limits_of(targets: Array) -> tuple[Array, Array]:
    """The least and the greatest value to which a model of these `targets` may extrapolate."""
    least, greatest = targets.min(axis=-1), targets.max(axis=-1)
    return least - _BELOW * (greatest - least), greatest + (greatest - least)


def standardiser(rows: Array) -> tuple[Array, Array]:
    """Compute the mean and the inverse standard deviation of each row.

    Parameters
    ----------
    rows : numpy.ndarray
        Floats of shape (k, n).

    Returns
    -------
    centre : numpy.ndarray
        The means, shape (k,).
    inverse_scale : numpy.ndarray
        One over the standard deviations, shape (k,). It is 0 for a row that is constant up to
        rounding.

    Examples
    --------
    >>> from stopenv.toolkit import standardiser
    >>> centre, inverse_scale = standardiser(np.array([[0.0, 4.0], [7.0, 7.0]]))
    >>> centre.tolist(), inverse_scale.tolist()
    ([2.0, 7.0], [0.5, 0.0])
    """
    centre, deviation = rows.mean(axis=1), rows.std(axis=1)
    varies = deviation > 1e-13 * np.abs(centre) + 1e-150
    return centre, _reciprocal(deviation * varies)


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _whitening(correlation: Array) -> tuple[Array, Array]:
    """The matrices to uncorrelated coordinates and back. Both leave the appended 1 as it is."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-7 * values[-1]  # drops constant and duplicate inputs
    roots = np.sqrt(values[kept] + _WHITENING_RIDGE)
    whiten = np.zeros((len(roots) + 1, len(values) + 1))
    unwhiten = whiten.T.copy()
    whiten[:-1, :-1], unwhiten[:-1, :-1] = (vectors[:, kept] / roots).T, vectors[:, kept] * roots
    whiten[-1, -1] = unwhiten[-1, -1] = 1
    return whiten, unwhiten


def _restandardised(model: Surface, scaling: Surface) -> Array:
    """The weights that give `model`'s hinges under the standardisation of `scaling`."""
    raw = model.weights[:, :-1] * model.inverse_scale
    bias = model.weights[:, -1] + raw @ (scaling.centre - model.centre)
    return np.column_stack([raw * _reciprocal(scaling.inverse_scale), bias])


def _initial_weights(count: int, block: Block, unwhiten: Array, rng: np.random.Generator) -> Array:
    """Random directions that favour inputs related to the target, with knots at quantiles."""
    standard = unwhiten[:-1] @ block.x
    centred = standard * standard - np.mean(standard * standard, axis=1, keepdims=True)
    relevance = (standard @ block.y) ** 2 + (centred @ block.y) ** 2 / 4
    relevance = relevance / (relevance.max() + 1e-30) + _BASE_RELEVANCE / len(relevance)
    weights = (rng.standard_normal((1 + count, len(relevance))) * relevance) @ unwhiten[:-1]
    weights *= 2 / (np.linalg.norm(weights, axis=1, keepdims=True) + 1e-30)
    levels = (np.arange(1 + count) - 0.5).clip(0) / max(count, 1)
    for row, z, level in zip(weights, weights @ block.x, levels, strict=True):
        row[-1] = -np.quantile(z, level)
    return np.asarray(weights)


def with_table(model: Surface, inputs: Array, targets: Array, given: Array) -> Surface:
    """Add a table that corrects each recurring input, as of a discrete state, by its residuals.

    `inputs` includes the log-scaled copies, and `given` does not.
    """
    probe = hashes(np.ascontiguousarray(inputs[:, :_PROBE]), model.centre, model.inverse_scale)
    if len(np.unique(probe)) > _DISTINCT * len(probe):
        return model
    found = hashes(inputs, model.centre, model.inverse_scale)
    keys, group, counts = np.unique(found, return_inverse=True, return_counts=True)
    residuals = np.atleast_2d(targets - model(given))
    shrunk = np.array([_shrunk_means(residual, group, counts) for residual in residuals])
    if not shrunk.any():
        return model
    kept = counts > (len(keys) > len(group) / 4)  # among many, an input seen once is dropped
    corrections = shrunk[:, kept].reshape(*targets.shape[:-1], -1)
    return replace(model, keys=keys[kept], corrections=corrections)


def _shrunk_means(residual: Array, group: Array, counts: Array) -> Array:
    """Each group's mean, shrunk by the share of its variance that is not noise."""
    means = np.bincount(group, residual) / counts
    noise = np.sum((residual - means[group]) ** 2) / (len(group) - len(counts))
    signal = np.mean((means**2 - noise / counts)[group])
    return means * signal / (signal + noise / counts) if signal > 0 else 0 * means
