"""The record of what an agent was fitted to, and the check that another problem matches it."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from stopenv.errors import StopEnvError
from stopenv.problems.simulator import Simulator

if TYPE_CHECKING:
    from stopenv.information.summary import Summary


@dataclass(frozen=True)
class Fitting:
    """The problem that an agent was fitted to, and what the training used."""

    process: Simulator
    summary: "Summary | None"  # set if the problem's reward is not observed
    seed: int
    seconds: float = 0.0
    steps: int = 0
    curve: list[tuple[int, float]] = field(default_factory=list)
    # For recorded episodes, these say how the table was read and which episodes were trained on.
    layout: dict[str, Any] | None = None
    sketch: list[str] = field(default_factory=list)

    def require_same_shape(self, name: str, other: Simulator) -> None:
        require_same_shape(name, self.process.shape, str(self.process.graph), other)


def require_same_shape(
    name: str, fitted: tuple[int | None, int], decisions: str, process: Simulator
) -> None:
    """Refuse a process unlike the one that an agent was made for.

    `fitted` is that one's horizon and observation size, and `decisions` describes its graph.
    """
    if decisions != str(process.graph):
        raise StopEnvError(
            f"{name} was fitted to a problem with {decisions}, but {process.name} has "
            f"{process.graph}. Use the problem that it was fitted to, or fit it again."
        )
    if fitted not in (
        process.shape,
        (process.last_date, process.shape[1] - process.plain.optional_columns),
    ):
        raise StopEnvError(
            f"{name} was fitted to a problem with horizon {fitted[0]} and observations of size "
            f"{fitted[1]}, but {process.name} has horizon {process.last_date} and size "
            f"{process.shape[1]}. Use the same parameters, or fit it again."
        )
