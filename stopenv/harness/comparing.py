"""`compare` and `evaluate`: agents' scores on the same paths."""

from collections.abc import Iterable, Mapping

from stopenv.core.budget.effort import Effort
from stopenv.environments.making import EnvLike, as_problem
from stopenv.harness.experiment import Experiment
from stopenv.harness.results.comparison import Comparison
from stopenv.harness.results.scores import Score
from stopenv.policies.agent import Agent
from stopenv.policies.lineup import AgentLike, lineup
from stopenv.policies.runner import AgentRunner, simulator_of
from stopenv.policies.training import checked_steps
from stopenv.problems.measures import Measures
from stopenv.runtime.workers import Workers
from stopenv.sampling.importance.setbacks import with_fallbacks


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
    measures: Measures | None = None,
) -> Comparison:
    """Score agents on the same fresh paths, after fitting those that are not fitted yet.

    `steps` limits the simulator steps that each may use in training. `scheduler` is a Dask address.
    `measures` are as for `solve`.
    """
    problem = as_problem(env)
    named = {name: AgentRunner(agent) for name, agent in lineup(agents, problem).items()}
    steps = checked_steps(steps)

    def attempt(workers: Workers) -> Comparison:
        experiment = Experiment(problem, seed, effort, paths, workers, measures=measures)
        for runner in named.values():
            experiment.admit(runner)
        for runner in named.values():
            experiment.prepare(runner, steps)
        evaluator = experiment.evaluator(named)
        evaluator.run(experiment.sizes.evaluation_paths)
        run, scores = experiment.record(evaluator), evaluator.scores()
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
    measures: Measures | None = None,
) -> Score:
    """Score one agent. An `Agent` object must be fitted; one given by name is fitted here."""
    if isinstance(agent, Agent) and agent.needs_fitting:
        simulator_of(agent)  # raises if it is not fitted
    return compare(
        env, [agent], seed=seed, effort=effort, jobs=jobs, paths=paths, measures=measures
    ).agents[0]
