"""One problem written three ways: stop a random walk, and earn its lead over its mean so far."""

import gymnasium
import numpy as np

import stopenv


class Batched(stopenv.Problem):
    horizon = 5

    def initial(self, n, rng):
        return {"position": np.zeros(n), "total": np.zeros(n)}

    def advance(self, t, state, rng):
        position = state["position"] + rng.normal(size=len(state["position"]))
        return {"position": position, "total": state["total"] + position}

    def reward(self, t, state):
        return state["position"] - state["total"] / (t + 1)


def extend(history, rng):
    return np.append(history, history[-1] + rng.normal() if len(history) else 0.0)


whole_paths = stopenv.HistoryProblem(
    extend, lambda history: history[-1] - history.mean(), horizon=5
)


class Ordinary(gymnasium.Env):
    horizon = 5
    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Box(-1e3, 1e3, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.position, self.total = 0, 0.0, 0.0
        return np.zeros(2), {}

    def step(self, action):
        stop, reward = action == 1 or self.t == self.horizon, 0.0
        if stop:
            reward = self.position - self.total / (self.t + 1)
        else:
            self.t += 1
            self.position += self.np_random.normal()
            self.total += self.position
        return np.array([self.position, self.total]), reward, stop, False, {}


if __name__ == "__main__":
    for problem in (Batched, whole_paths, Ordinary):
        solution = stopenv.solve(problem, effort="low")
        print(solution.lower, "to", solution.upper)
