"""Finding an object from its address: `package.module:Name` or `path/to/file.py:Name`."""

import ast
import hashlib
import importlib
import sys
import types
from pathlib import Path
from typing import Any

from stopenv.errors import StopEnvError, unknown

FILE_MODULE = "_stopenv_file_"  # how the name of a module made from a user's file begins
_NEVER_BESIDE = {"stopenv", *sys.stdlib_module_names}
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
        key for key, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
    ]
    if address.endswith(".py"):
        example = own[-1] if own else "ClassName"
        raise StopEnvError(f"Say which class of {path} to use, as in {path}:{example}.")
    if not hasattr(module, name):
        raise unknown(f"name in {path}:", name, own)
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


def sources(path: Path) -> dict[str, bytes]:
    """A file and the modules beside it that it imports, by their paths from its folder."""
    found: dict[str, bytes] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        name = file.relative_to(path.parent).as_posix()
        if name in found:
            continue
        try:
            found[name] = file.read_bytes()
        except OSError as error:
            raise StopEnvError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
        for module in _imports(found[name], file) - _NEVER_BESIDE if file.suffix == ".py" else ():
            waiting += path.parent.glob(f"{module}.py")
            waiting += path.parent.glob(f"{module}/**/*.py")
    return found


def digest(files: dict[str, bytes]) -> str:
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:20]


def _imports(source: bytes, file: Path) -> set[str]:
    names = []
    for node in ast.walk(ast.parse(_decoded(source), str(file))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}


def _decoded(source: bytes) -> bytes | str:
    """Python reads every encoding of source itself, except the UTF-16 of some Windows tools."""
    return source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source


def _run(path: Path) -> types.ModuleType:
    """Run a user's file as a module, once for each version of it and its neighbours."""
    path = path.absolute()
    files = sources(path)
    name = FILE_MODULE + digest(files | {"": bytes(path)})
    if name not in sys.modules:
        for neighbour in files.keys() - {path.name}:  # an older version may have been imported
            sys.modules.pop(
                neighbour.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None
            )
        if len(files) > 1:
            sys.path.insert(0, str(path.parent))
            importlib.invalidate_caches()
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        # Cached bytecode goes by the second, and would miss a quick edit of a neighbour.
        caching, sys.dont_write_bytecode = (
            sys.dont_write_bytecode,
            len(files) > 1 or sys.dont_write_bytecode,
        )
        try:
            exec(compile(_decoded(files[path.name]), str(path), "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            sys.dont_write_bytecode = caching
    return sys.modules[name]
