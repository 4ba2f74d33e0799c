"""Finding an object from its address: `package.module:Name` or `path/to/file.py:Name`."""

import ast
import hashlib
import importlib
import importlib.util
import os
import sys
import types
from operator import attrgetter
from pathlib import Path
from typing import Any

from stopenv.errors import StopEnvError, unknown
from stopenv.runtime.software import import_extra

FILE_MODULE = "_stopenv_file_"  # the prefix of the module name that a user's file gets
_NEVER_BESIDE = {"stopenv", *sys.stdlib_module_names}  # never taken for the user's modules


def file_of(address: str) -> Path | None:
    """The file in an address, or None where it names no file."""
    path = address if address.endswith(".py") else address.rpartition(":")[0]
    return Path(path).expanduser() if path.endswith(".py") else None


def is_table(name: str) -> bool:
    """Whether `name` is that of a file of recorded episodes."""
    tables = (".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".xlsx", ".xlsm")
    return not file_of(name) and (name.lower().endswith(tables) or os.path.isfile(name))  # noqa: PTH113


def is_address(name: str) -> bool:
    """Whether `name` has the form `package.module:Name`."""
    place, _, member = name.partition(":")
    dotted = all(part.isidentifier() for part in place.split("."))
    return dotted and member[:1] not in ("", "/", "\\") and not os.path.exists(name)  # noqa: PTH110


def load(address: str) -> Any:
    """Import or run the module of an address, and return the object that the address names."""
    place, _, name = address.rpartition(":")
    path = file_of(address)
    module = _run(path) if path else import_named(place)
    own = [
        key for key, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
    ]
    if address.endswith(".py"):
        example = own[-1] if own else "ClassName"
        raise StopEnvError(f"Say which class of {path} to use, as in {path}:{example}.")
    try:
        return attrgetter(name)(module)
    except AttributeError:
        raise unknown(f"name in {path or place}:", name, own) from None


def import_named(module: str) -> types.ModuleType:
    """Import `module` from what is installed or, as `python -m` would, from the current folder."""
    top, here = module.partition(".")[0], str(Path.cwd())
    if top not in sys.modules and importlib.util.find_spec(top) is None and here not in sys.path:
        sys.path.append(here)
    try:
        return import_extra(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise StopEnvError(
            f"There is no module {error.name!r}. Install its package, or run from the folder that "
            "holds it."
        ) from None


def root(path: Path) -> Path:
    """The folder from which a file's imports are found: its own, or the one above its package."""
    folder = top = path.absolute().parent
    if path.suffix != ".py":
        return folder
    while (top / "__init__.py").is_file() and top != top.parent:
        top = top.parent
    names, level = _imports(_read(path), path)
    if level:
        return min(
            top, folder.parents[min(level, len(folder.parents)) - 1], key=lambda p: len(p.parts)
        )
    return top if top != folder and folder.relative_to(top).parts[0] in names else folder


def sources(path: Path) -> dict[str, bytes]:
    """A file and the modules beside it that it imports, by their paths from its `root`."""
    path, top = path.absolute(), root(path)
    found: dict[str, bytes] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        name = file.relative_to(top).as_posix()
        if name in found:
            continue
        found[name] = _read(file)
        if file.suffix != ".py":
            continue
        waiting += [
            init
            for p in file.relative_to(top).parents[:-1]
            for init in (top / p).glob("__init__.py")
        ]
        for module in _imports(found[name], file)[0]:
            level = len(module) - len(module.lstrip("."))
            for folder in file.parents[level - 1 : level] if level else {top, path.parent}:
                if folder.is_relative_to(top) and module not in _NEVER_BESIDE:
                    waiting += folder.glob(f"{module.lstrip('.')}.py")
                    waiting += folder.glob(f"{module.lstrip('.')}/**/*.py")
    return found


def digest(files: dict[str, bytes]) -> str:
    """A short hash of the names and contents of `files`."""
    return hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:20]


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise StopEnvError(f"Cannot read {file}: {error.strerror}. Check the path.") from None


def _imports(source: bytes, file: Path) -> tuple[set[str], int]:
    """Return the top-level names that a file imports, and its deepest level of relative import.

    A relative name keeps its leading dots.
    """
    names: list[tuple[int, str]] = []
    for node in ast.walk(ast.parse(_decoded(source), str(file))):
        if isinstance(node, ast.ImportFrom) and node.module:
            names.append((node.level, node.module))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names += [(getattr(node, "level", 0), alias.name) for alias in node.names]
    firsts = {"." * level + name.partition(".")[0] for level, name in names}
    return firsts, max((level for level, _ in names), default=0)


def _decoded(source: bytes) -> bytes | str:
    """The source, decoded if it is the UTF-16 of some Windows tools, which Python cannot read."""
    return source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source


def _run(path: Path) -> types.ModuleType:
    """Run a user's file as a module, once for each version of it and its neighbours."""
    path, top, files = path.absolute(), root(path), sources(path)
    name, own = FILE_MODULE + digest(files | {"": bytes(path)}), path.relative_to(top)
    dotted = ".".join([name, *own.with_suffix("").parts]) if top != path.parent else name
    if dotted in sys.modules:
        return sys.modules[dotted]
    for neighbour in files.keys() - {path.name}:  # an older version may have been imported
        for stale in (neighbour, neighbour.removeprefix(f"{own.parent.as_posix()}/")):
            stale = stale.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            if stale.partition(".")[0] not in _NEVER_BESIDE:
                sys.modules.pop(stale, None)
    if len(files) > 1:
        sys.path[:0] = dict.fromkeys([str(top), str(path.parent)])
        importlib.invalidate_caches()
    module = sys.modules[name] = types.ModuleType(name)
    # Cached bytecode is dated to the second, so it would miss a quick edit of a neighbour.
    caching = sys.dont_write_bytecode
    sys.dont_write_bytecode = caching or len(files) > 1
    try:
        if dotted != name:  # its package goes under this name, which changes with any edit
            module.__path__ = [str(top)]
            return importlib.import_module(dotted)
        module.__file__ = str(path)
        exec(compile(_decoded(files[path.name]), str(path), "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.dont_write_bytecode = caching
    return module
