"""What is installed: extras, and the versions and code that every worker must share."""

import hashlib
import importlib
import random
import types
from functools import cache
from pathlib import Path

import stopenv
from stopenv.errors import StopEnvError

_PACKAGES = ("numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")
_EXTRAS = {"torch": "rl", "stable_baselines3": "rl", "distributed": "cluster", "dask": "cluster"}


def import_extra(module: str) -> types.ModuleType:
    """Import a module that needs one of stopenv's optional extras.

    Parameters
    ----------
    module : str
        The module's full name, such as `"torch"` or `"my_plugin.networks"`.

    Returns
    -------
    module
        The imported module.

    Raises
    ------
    StopEnvError
        If the import fails for want of torch, Stable-Baselines3 or Dask. The message names the
        extra to install, `rl` or `cluster`.
    ImportError
        If the import fails for want of any other module.
    """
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


def import_quietly(module: str) -> types.ModuleType:
    """Import `module` and put the user's `random` back, since importing rich draws from it."""
    before = random.getstate()
    try:
        return importlib.import_module(module)
    finally:
        random.setstate(before)


@cache
def versions() -> dict[str, str]:
    from importlib import metadata

    found = {"stopenv": stopenv.__version__}
    for package in _PACKAGES:
        for distribution in metadata.distributions(name=package):
            found.setdefault(package, distribution.version)
    return found


@cache
def fingerprint(folder: Path) -> str:
    """A hash of the Python files under `folder`."""
    files = sorted((p.relative_to(folder).as_posix(), p.read_bytes()) for p in folder.rglob("*.py"))
    return hashlib.sha256(repr(files).encode()).hexdigest()[:20]


def described() -> dict[str, str]:
    """The versions of the main packages, and a hash of stopenv's own source."""
    return versions() | {"code": fingerprint(Path(stopenv.__file__).parent)}


def require_same(planned: dict[str, str]) -> None:
    """Refuse a worker with another version. It may lack a package that its work does not need."""
    for name, version in described().items():
        if planned.get(name, version).partition("+")[0] != version.partition("+")[0]:
            what = f"{name} {version}, but this run uses {planned[name]}"
            what = "other code of stopenv than this run" if name == "code" else what
            raise StopEnvError(f"A worker has {what}. Install the same on every machine.")
