"""What keeps an env from the tightest bound."""

from typing import NamedTuple


class Finding(NamedTuple):
    cause: str
    remedy: str
