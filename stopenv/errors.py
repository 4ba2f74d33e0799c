"""The one exception that stands for bad input, and the wording shared by its messages."""

import difflib
from collections.abc import Iterable


class StopEnvError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class NonconformingError(StopEnvError):
    """A problem that breaks the contract in a way that would make results wrong."""


class StopEnvWarning(UserWarning):
    """A result that deserves less trust than usual, or a plugin that did not load."""


def unknown(kind: str, name: object, known: Iterable[str]) -> StopEnvError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = {choice.lower(): choice for choice in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    listing = ", ".join(choices.values()) or "none"
    return StopEnvError(f"Unknown {kind} {name!r}.{hint} Choices: {listing}.")
