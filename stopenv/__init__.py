"""Optimal stopping from a simulator: a near-optimal policy, and a bound on any agent's regret."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stopenv.adapters.history import HistoryProblem
from stopenv.agent import Agent
from stopenv.env import StoppingEnv
from stopenv.errors import StopEnvError, StopEnvWarning
from stopenv.estimates import Estimate
from stopenv.finite import FiniteProblem, MarkovChain, ScenarioTree
from stopenv.paths import Paths
from stopenv.plugins import load_plugins as _load_plugins
from stopenv.problem import Problem
from stopenv.registry import register, register_agent
from stopenv.resolve import clone_and_continue, make, make_vec
from stopenv.training import Training
from stopenv.vector import StoppingVectorEnv

if TYPE_CHECKING:
    from stopenv.benchmarking.api import benchmark
    from stopenv.benchmarking.reporting import write_report
    from stopenv.benchmarking.results import Benchmark, load_results
    from stopenv.checks.api import Conformance, assert_conforms, check
    from stopenv.expansion.api import expand
    from stopenv.expansion.series import Series
    from stopenv.harness.api import compare, evaluate, solve
    from stopenv.harness.lineup import make_agent
    from stopenv.harness.results import Comparison, Score, Solution
    from stopenv.listing import available
    from stopenv.storage import load

__version__ = "0.1.0"

__all__ = [
    "Agent",
    "Benchmark",
    "Comparison",
    "Conformance",
    "Estimate",
    "FiniteProblem",
    "HistoryProblem",
    "MarkovChain",
    "Paths",
    "Problem",
    "ScenarioTree",
    "Score",
    "Series",
    "Solution",
    "StopEnvError",
    "StopEnvWarning",
    "StoppingEnv",
    "StoppingVectorEnv",
    "Training",
    "assert_conforms",
    "available",
    "benchmark",
    "check",
    "clone_and_continue",
    "compare",
    "evaluate",
    "expand",
    "load",
    "load_results",
    "make",
    "make_agent",
    "make_vec",
    "register",
    "register_agent",
    "solve",
    "write_report",
]

# These modules bring in numba or pydantic, so they load on first use.
_LAZY = {
    "benchmarking.api": ("benchmark",),
    "benchmarking.reporting": ("write_report",),
    "benchmarking.results": ("Benchmark", "load_results"),
    "checks.api": ("Conformance", "assert_conforms", "check"),
    "expansion.api": ("expand",),
    "expansion.series": ("Series",),
    "harness.api": ("compare", "evaluate", "solve"),
    "harness.lineup": ("make_agent",),
    "harness.results": ("Comparison", "Score", "Solution"),
    "listing": ("available",),
    "storage": ("load",),
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"stopenv.{module}"), name)
    raise AttributeError(f"module 'stopenv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_load_plugins()
