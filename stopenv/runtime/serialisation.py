"""Work in a form that another process can run, and what that process keeps between calls."""

import io
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

import cloudpickle
import numpy as np

from stopenv.runtime import blas, software, torch_stream, users_code
from stopenv.runtime.allocator import keep_freed_memory

# The global generators are sent by reference. A copy would not follow the worker's own seeding.
_GLOBAL_STREAMS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
_MOST_SHARED = 2  # the runs whose shared objects a worker keeps
_shared: dict[str, Sequence[Any]] = {}
_loading = threading.Lock()
_blas = blas.Limit()  # a worker never lifts it


class Travels:
    """A mixin for an object of which only a part needs to be pickled for another process."""

    __slots__ = ()

    def travelling(self) -> tuple[Any, ...]:
        """How to rebuild the part that is sent, in the form that `__reduce__` returns."""
        raise NotImplementedError


def packed(value: Any, known: Sequence[Any] = ()) -> bytes:
    """`value` as a message. `known` are objects that the other side holds in the same order."""
    places = {id(each): i for i, each in enumerate((*_GLOBAL_STREAMS, *known))}
    torch_generator = torch_stream.loaded()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, each: Any) -> int | None:
            return places.get(id(each))

        def reducer_override(self, each: Any) -> Any:
            if each is torch_generator:  # a global generator too, but the worker must import it
                return torch_stream.imported, ()
            return (
                each.travelling() if isinstance(each, Travels) else super().reducer_override(each)
            )

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def unpacked(message: bytes, known: Sequence[Any] = ()) -> Any:
    """The value in a message, which `packed` must have made in one of the run's own processes."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return (*_GLOBAL_STREAMS, *known)[place]

    return Unpickler(io.BytesIO(message)).load()


@contextmanager
def users_code_by_value() -> Iterator[None]:
    """Pickle the user's modules by value, since a worker may lack them or what a script has set."""
    already = cloudpickle.list_registry_pickle_by_value()
    own = [m for m in users_code.modules() if m.__name__.partition(".")[0] not in already]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def serve(key: str, message: bytes | None, shared: bytes | None = None) -> bytes | None:
    """Run a message in a worker, and return its packed result.

    A result of None asks for `shared`, the objects that messages refer to.
    """
    with redirect_stdout(sys.stderr):
        with _loading:
            if key not in _shared:
                if shared is None:
                    return None
                _load(key, shared)
        _blas.join()  # a cluster's worker may have several threads
        known = _shared[key]
        return packed(unpacked(message, known)() if message else True, known)


def _load(key: str, shared: bytes) -> None:
    versions, rest = pickle.loads(shared)
    software.require_same(versions)
    known, confirm = unpacked(rest)
    _blas.renew()
    _blas.join()
    keep_freed_memory()
    confirm()
    while len(_shared) >= _MOST_SHARED:
        del _shared[next(iter(_shared))]
    _shared[key] = known


def shared_objects(known: Sequence[Any], confirm: Callable[[], None]) -> bytes:
    """The `known` objects, packed for a worker. `confirm` raises there if they are not intact."""
    return pickle.dumps((software.described(), packed((known, confirm))))
