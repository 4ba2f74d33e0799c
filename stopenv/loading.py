"""Finding an object from its address: `package.module:Name` or `path/to/file.py:Name`."""

import hashlib
import importlib
import sys
import types
from pathlib import Path
from typing import Any

from stopenv.errors import StopEnvError, unknown

_EXTRAS = {"torch": "rl", "stable_baselines3": "rl", "distributed": "cluster", "dask": "cluster"}


def file_of(address: str) -> Path | None:
    """The file in an address, or None where it names no file."""
    path = address if address.endswith(".py") else address.rpartition(":")[0]
    return Path(path).expanduser() if path.endswith(".py") else None


def load(address: str) -> Any:
    place, _, name = address.rpartition(":")
    path = file_of(address)
    if path is None:
        return getattr(import_extra(place), name)
    module = _run(path)
    own = [
        key
        for key, value in vars(module).items()
        if module.__name__ in (getattr(value, "__module__", None), type(value).__module__)
    ]
    if address.endswith(".py"):
        example = own[-1] if own else "ClassName"
        raise StopEnvError(f"Say which class of {path} to use, as in {path}:{example}.")
    if not hasattr(module, name):
        raise unknown(f"name in {path}", name, own)
    return getattr(module, name)


def import_extra(module: str) -> types.ModuleType:
    """Import `module`, and name the extra to install if it needs one that is missing."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRAS:
            raise
        extra = _EXTRAS[package]
        raise StopEnvError(
            f"This needs {package}, which comes with the `{extra}` extra. "
            f'In the stopenv folder, run: pip install ".[{extra}]"'
        ) from None


def _run(path: Path) -> types.ModuleType:
    """Run a user's file as a module, once for each version of its text."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    path = path.resolve()
    name = f"_stopenv_file_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:  # so that the file can import its neighbours
            sys.path.append(str(path.parent))
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
