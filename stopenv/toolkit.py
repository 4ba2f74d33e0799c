"""The parts that the built-in agents and problems are made of, for any plugin to use.

Each name is imported on first use, since some bring in numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stopenv.core.process import REWARD
    from stopenv.errors import UnlistedStateError, unknown
    from stopenv.expansion.exact.induction import solved_states
    from stopenv.expansion.fitted.fitting import fit_expansion
    from stopenv.expansion.fitted.net import DatedRegression
    from stopenv.expansion.fitted.rule import Rule, margins
    from stopenv.expansion.nested.policy import GuaranteedPolicy, NestedPolicy
    from stopenv.expansion.nested.restarted import RestartedPolicy
    from stopenv.plugins.parameters import (
        Checked,
        Dates,
        Depth,
        Hinges,
        Horizon,
        Inner,
        NonNegative,
        Pair,
        PathCount,
        Positive,
        Probability,
        Share,
    )
    from stopenv.policies.look_ahead import History
    from stopenv.policies.rollouts import Rollouts
    from stopenv.policies.runner import name_as, simulator_of
    from stopenv.policies.training import sizes_for
    from stopenv.problems.problem import Traits
    from stopenv.problems.rights import Rights
    from stopenv.problems.simulator import Simulator
    from stopenv.regression.inputs import input_names, largest, observed_inputs
    from stopenv.regression.least_squares import Regression, standardiser
    from stopenv.regression.shared import SharedRegression
    from stopenv.regression.surface import Surface
    from stopenv.runtime.kernels import kernel
    from stopenv.runtime.progress import stage, track
    from stopenv.runtime.software import import_extra
    from stopenv.runtime.states import Array

__all__ = [
    "REWARD",
    "Array",
    "Checked",
    "DatedRegression",
    "Dates",
    "Depth",
    "GuaranteedPolicy",
    "Hinges",
    "History",
    "Horizon",
    "Inner",
    "NestedPolicy",
    "NonNegative",
    "Pair",
    "PathCount",
    "Positive",
    "Probability",
    "Regression",
    "RestartedPolicy",
    "Rights",
    "Rollouts",
    "Rule",
    "Share",
    "SharedRegression",
    "Simulator",
    "Surface",
    "Traits",
    "UnlistedStateError",
    "fit_expansion",
    "import_extra",
    "input_names",
    "kernel",
    "largest",
    "margins",
    "name_as",
    "observed_inputs",
    "simulator_of",
    "sizes_for",
    "solved_states",
    "stage",
    "standardiser",
    "track",
    "unknown",
]

_HOMES = {
    "errors": ("UnlistedStateError", "unknown"),
    "expansion.exact.induction": ("solved_states",),
    "expansion.fitted.fitting": ("fit_expansion",),
    "expansion.fitted.net": ("DatedRegression",),
    "expansion.fitted.rule": ("Rule", "margins"),
    "expansion.nested.policy": ("GuaranteedPolicy", "NestedPolicy"),
    "expansion.nested.restarted": ("RestartedPolicy",),
    "plugins.parameters": (
        "Checked",
        "Dates",
        "Depth",
        "Hinges",
        "Horizon",
        "Inner",
        "NonNegative",
        "Pair",
        "PathCount",
        "Positive",
        "Probability",
        "Share",
    ),
    "policies.rollouts": ("Rollouts",),
    "policies.runner": ("name_as", "simulator_of"),
    "policies.look_ahead": ("History",),
    "policies.training": ("sizes_for",),
    "problems.problem": ("Traits",),
    "problems.rights": ("Rights",),
    "problems.simulator": ("Simulator",),
    "core.process": ("REWARD",),
    "regression.inputs": ("input_names", "largest", "observed_inputs"),
    "regression.least_squares": ("Regression", "standardiser"),
    "regression.shared": ("SharedRegression",),
    "regression.surface": ("Surface",),
    "runtime.kernels": ("kernel",),
    "runtime.progress": ("stage", "track"),
    "runtime.software": ("import_extra",),
    "runtime.states": ("Array",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"stopenv.{module}"), name)
    raise AttributeError(f"module 'stopenv.toolkit' has no attribute {name!r}")
