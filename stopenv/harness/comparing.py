"""`compare` and `evaluate`: agents' scores on the same paths."""

from collections.abc import Iterable, Mapping

from stopenv.environments.making import EnvLike, as_problem
from stopenv.harness.arena import Arena
from stopenv.harness.results.comparison import Comparison
from stopenv.harness.results.scores import Score
from stopenv.policies.agent import Agent
from stopenv.policies.bookkeeping import Handler, simulator_of
from stopenv.policies.lineup import AgentLike, lineup
from stopenv.policies.training import checked_steps
from stopenv.problems.effort import Effort
from stopenv.problems.tails.setbacks import with_fallbacks
from stopenv.runtime.workers import Workers


def compare(
    env: EnvLike,
    agents: Iterable[AgentLike] | Mapping[str, AgentLike] | str,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
    steps: int | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Score agents on the same fresh paths, after fitting those that are not fitted yet.

    `steps` limits the simulator steps that each may use in training. `scheduler` is a Dask address.
    """
    problem = as_problem(env)
    named = {name: Handler(agent) for name, agent in lineup(agents, problem).items()}
    steps = checked_steps(steps)

    def attempt(workers: Workers) -> Comparison:
        arena = Arena(problem, seed, effort, paths, workers)
        for handler in named.values():
            arena.admit(handler)
        for handler in named.values():
            arena.prepare(handler, steps)
        board = arena.board(named, arena.martingale(), arena.sizes.evaluation_inner)
        board.run(arena.sizes.evaluation_paths)
        run, scores = arena.record(board), board.scores()
        return Comparison(scores, scores[0].upper, run, problem)

    return with_fallbacks(attempt, jobs, scheduler)


def evaluate(
    env: EnvLike,
    agent: AgentLike,
    *,
    seed: int = 0,
    effort: Effort = "medium",
    jobs: int | None = None,
    paths: int | None = None,
) -> Score:
    """Score one agent. An `Agent` object must be fitted; one given by name is fitted here."""
    if isinstance(agent, Agent) and agent.needs_fitting:
        simulator_of(agent)  # raises if it is not fitted
    return compare(env, [agent], seed=seed, effort=effort, jobs=jobs, paths=paths).agents[0]
