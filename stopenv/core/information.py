"""The information state: what an agent knows at a date."""

from stopenv.runtime.states import Array


class InformationState:
    """By default an agent knows today's observation. A subclass adds a summary of the history."""

    remembers = False  # Whether what is known depends on earlier dates.
    estimates_reward = False  # Whether the reward that agents are shown is an estimate.

    def update(
        self, t: int, shown: Array, memory: Array | None
    ) -> tuple[Array, Array | None, Array | None]:
        """Take in what the episodes show at date `t`, as rows `[date, reward, *seen]`.

        `memory` is what the call for the date before gave. The results are the agent's
        observations, the stop that looks best in each row if there are several, and the memory.
        """
        return shown, None, None


OBSERVED = InformationState()
