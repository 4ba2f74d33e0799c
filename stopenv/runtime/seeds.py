"""The one way to seed: disjoint streams, derived by name from a single number."""

import hashlib
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from stopenv.errors import StopEnvError


@dataclass(frozen=True)
class Seed:
    """A node in the tree of streams. Distinct names give independent streams."""

    root: int
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, seed: int | None) -> "Seed":
        """The tree of a user's seed. None takes fresh entropy from the system."""
        if seed is None:
            return cls(int(np.random.default_rng().integers(2**63)))
        if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
            raise StopEnvError(f"seed must be a whole number, 0 or more; got {seed!r}.")
        return cls(int(seed))

    def child(self, *names: object) -> "Seed":
        return Seed(self.root, (*self.names, *map(str, names)))

    def rng(self, *names: object) -> np.random.Generator:
        digest = hashlib.sha256(repr((self.root, self.child(*names).names)).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest, "little"))
