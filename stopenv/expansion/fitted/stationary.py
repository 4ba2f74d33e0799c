"""Policy A' where there is no horizon: one fitted continuation value serves every date."""

from stopenv.core.budget.deadline import Deadline
from stopenv.core.budget.sizes import PATHS, Sizes
from stopenv.expansion.fitted.continuation import Fit
from stopenv.expansion.fitted.date_fit import fit_regimes
from stopenv.expansion.fitted.rule import Rule, rule_for_every_date
from stopenv.longrun.fixed_point import FixedPoint
from stopenv.longrun.occupation import unusual_states, usual_states
from stopenv.policies.training import Training
from stopenv.regression.least_squares import Regression
from stopenv.runtime import progress, states

_STATES_PER_PATH = 4  # training states for each path that a fit by date would get
_FEWEST, _MOST = 512, 2 * PATHS  # states; the most is for the default effort
_ENTRIES = 60_000_000  # the most numbers held for the inner samples' hinges and values
_LEAST_INNER = 32  # the fewest inner samples, whose noise adds up over all the dates of an episode
_MORE_HINGES = 1.5  # the factor on one date's hinges, since this is the only fit
# The sizes of the first fit and of the sample of unusual states are the full size divided by these.
_FIRST_SHARE, _FAR_SHARE = 4, 8


def stationary_rule(training: Training, sizes: Sizes, deadline: Deadline) -> Rule:
    """Fit twice. A small fit shows which states the rule visits, and the second trains on those."""
    process, sampling, rng = training.simulator, training._sampling(), training.rng("stationary")
    hinges = sizes.hinges if sizes.is_fixed else round(_MORE_HINGES * sizes.hinges)
    inner = sizes.inner if training.steps else max(sizes.inner, _LEAST_INNER)
    each = inner * (3 * (hinges + process.width) + 6 * process.graph.modes)
    most = min(training.by_effort(_MOST // 4, _MOST, 4 * _MOST), _ENTRIES // each)
    n = max(min(_STATES_PER_PATH * sizes.paths, most), _FEWEST)
    further = unusual_states(process, sampling, n // _FAR_SHARE, rng)
    regression = Regression(hinges, sizes.iterations, rng, training.workers)
    fit: Fit | None = None
    for size in progress.track((n // _FIRST_SHARE, n), "Fitting the expansion"):
        deadline.require()
        usual = usual_states(process, fit, size, rng)
        parents = states.concatenate([usual, *further])
        model = FixedPoint(process, parents, states.count(usual), inner, sampling, regression, rng)
        values = model.targets(process, fit, sizes.iterations + 2)
        fit = fit_regimes(model.regression, model.inputs, values, model.usual, sampling)
    assert fit is not None
    return rule_for_every_date(fit, process.horizon)
