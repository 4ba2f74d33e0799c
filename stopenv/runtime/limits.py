"""Limits on size, set above real use, so that a typo is refused before it exhausts the machine."""

from numbers import Integral

from stopenv.errors import StopEnvError

HORIZON = 20_000  # the last date of a problem
WIDTH = 100_000  # entries in one path's state
PATH_ENTRIES = 5_000_000  # entries in one whole path: dates times width
HELD_ENTRIES = 250_000_000  # entries held at once, 2 GB
TABLE_BYTES, TABLE_CELLS = 500_000_000, 60_000_000  # the size of a table of recorded episodes
INPUTS = 2_000  # inputs of a regression, whose cost is cubic in their number
PATHS = 1_000_000_000  # paths in one run
INNER = 65_536  # inner samples of one state
MODE_DATES = 2_000_000  # rights times refraction times dates
MODES, MODE_ACTIONS = 5_000, 20_000  # a switching problem's modes, and modes times actions
EDGES = 6_000_000  # its modes times actions times dates
HINGES = 128  # hinges in one date's regression
DEPTH = 10_000  # terms of the series
STEPS = 10**15  # simulator steps in one training
JOBS = 1_024  # threads or processes
AMOUNT = 1e150  # the size of a reward, above which a sum of squares may overflow


def whole(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, or an error that states the range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise StopEnvError(
            f"{name} must be a whole number from {least:,} to {most:,}; got {value!r}."
        )
    return int(value)


def too_large(what: str) -> StopEnvError:
    """The error for amounts over `AMOUNT`. `what` names them, in the plural."""
    return StopEnvError(
        f"{what} exceed {AMOUNT:g} in size, so their variance cannot be computed. State them in "
        "larger units, and use a moderate number for any penalty."
    )


def refuse_to_hold(entries: int, what: str, remedy: str) -> None:
    """Raise an error that names `what` and the `remedy`, if `entries` floats are over the limit."""
    if entries > HELD_ENTRIES:
        raise StopEnvError(
            f"{what} would take {entries * 8 / 1e9:,.1f} GB, over the limit of "
            f"{HELD_ENTRIES * 8 / 1e9:.0f} GB. {remedy}"
        )
