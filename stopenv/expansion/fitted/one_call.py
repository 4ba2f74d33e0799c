"""A fast path for `Rule.margins` on the few rows of `predict` or a controller: one kernel call.

Each call to numpy or numba costs about a microsecond, which is more than one row's arithmetic. The
result must agree with that of `rule.decisions`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np

from stopenv.core.bellman import decide
from stopenv.core.graph import STOP
from stopenv.core.process import REWARD, SEEN, Process
from stopenv.expansion.fitted.continuation import (
    Fit,
    ScaledFit,
    ignores_the_state,
    inputs_of,
    rescaled,
    selected,
)
from stopenv.expansion.fitted.net import NetFit, netted
from stopenv.regression.inputs import inputs_of_rows
from stopenv.regression.surface import Surface, is_unfitted, model_values
from stopenv.runtime.kernels import kernel
from stopenv.runtime.states import Array

OneCall: TypeAlias = Callable[[Array], Array | None]  # the margins, or None for an unusual row

_GENERIC = np.empty((0, 0))  # in place of a problem's own features
_ROUNDING = 2e-5  # the error of single precision, on inputs up to 20 standard deviations out
_FLOAT = np.dtype(np.float64)


def in_one_call(
    process: Process, t: int, fit: Fit, bonus: float, floor: float, example: Array
) -> OneCall | None:
    """The fast path for date `t`, or None unless there is one stop and the fit is one model."""
    whole, net = fit, (0, True)
    if isinstance(fit, NetFit):
        fit, net = fit.fit, (fit.earnings, fit.keeps)
    fit = ScaledFit(fit) if isinstance(fit, Surface) else fit
    if not process.graph.is_one_stop or not isinstance(fit, ScaledFit):
        return None
    if type(model := fit.model) is not Surface:
        return None
    whole(inputs_of(fit, process, t, example[:, REWARD], process.seen_in(example)))  # checks sizes
    size, own = process.observation_size, slice(SEEN.start, SEEN.start + process.coordinates)
    features_of = process.features
    width = None if (found := features_of(t, example[:, own])) is None else found.shape[1]
    edges = [part[: STOP + 1].copy() for part in process.graph.edges(t).above(floor)]
    least = np.inf if ignores_the_state(fit) else floor
    knots = () if fit.knots is None else fit.knots
    # On a log scale, the size of a rounding error is not known.
    terms = np.abs(model.heights) @ (1 + np.abs(model.weights).sum(axis=1))
    close = np.inf if fit.unit else _ROUNDING * model.output[1] * terms
    settings = [
        process.coordinates,
        size,
        len(model.heights) - model.waves,
        *fit.scale,
        bonus,
        least,
        close,
        *net,
    ]
    frame = model.tamed, model.centre, model.inverse_scale
    units = model.weights, model.heights, model.output, model.keys, model.corrections
    constants = np.array(settings), np.array(knots, float), *fit.selection, *frame, *units, *edges
    call: Callable[[Array, Array], Array] = partial(cast(Any, _margins), *constants)

    def margins(observations: Array) -> Array | None:
        features = features_of(t, observations[:, own])
        found_width = None if features is None else features.shape[1]
        if observations.shape[1] < size or found_width != width:
            return None
        features = _GENERIC if features is None else np.ascontiguousarray(features)
        found = call(np.ascontiguousarray(observations, _FLOAT), features)
        return found if len(found) else None

    return margins


@kernel
def _margins(
    settings: Array,
    knots: Array,
    chosen: Array,
    clock: Array,
    log_scaled: Array,
    centre: Array,
    inverse_scale: Array,
    weights: Array,
    heights: Array,
    output: Array,
    keys: Array,
    table: Array,
    targets: Array,
    rows: Array,
    floors: Array,
    observations: Array,
    features: Array,
) -> Array:
    """The margins, or an empty array if a row needs the general path, which warns about it.

    That is a row whose reward is over `least` and whose state is unlike those of training.
    """
    coordinates, size, first_wave, level, unit, relative, bonus, least, close = settings[:-2]
    inputs = inputs_of_rows(observations, features, int(coordinates), int(size), knots)
    earnings = int(settings[-2])
    net = netted(inputs, earnings, settings[-1] > 0) if earnings else inputs
    x = selected(net, chosen, clock)
    for i, is_unseen in enumerate(is_unfitted(x, log_scaled, centre, inverse_scale)):
        if is_unseen and inputs[0, i] > least:
            return np.empty(0)
    model = (
        log_scaled,
        centre,
        inverse_scale,
        weights,
        heights,
        int(first_wave),
        output,
        keys,
        table,
    )
    later = rescaled(np.atleast_2d(model_values(x, model, True)), net[0], level, unit, relative > 0)
    if abs(net[0, 0] - later[0, 0] + bonus) < close:  # a near tie must round as in a batch
        later = rescaled(
            np.atleast_2d(model_values(x, model, False)), net[0], level, unit, relative > 0
        )
    if earnings:
        later[0] += inputs[earnings]
    return decide(targets, rows, floors, inputs[:1], later, np.zeros((1, 1), np.int64), bonus)[1][0]
