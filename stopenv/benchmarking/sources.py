"""A problem or an agent in a form that can travel to a worker, and that shows any change."""

import inspect
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from stopenv import loading, registry
from stopenv.files import write_atomically


@dataclass(frozen=True)
class Source:
    """`target` is a name, an address or a class. `files` are those it needs, `path`'s first."""

    target: Any
    arguments: dict[str, Any]
    fingerprint: str
    path: Path | None = None
    files: dict[str, bytes] = field(default_factory=dict, repr=False)

    @classmethod
    def registered(
        cls, name: str, entry: registry.Entry | None, arguments: dict[str, Any]
    ) -> "Source":
        if entry is None:
            return cls(name, arguments, "")
        # A class registered by the running script is unknown to workers, so it travels itself.
        target = name if isinstance(entry.target, str) else entry.target
        return cls(target, arguments, _code_of(entry.load()))

    @classmethod
    def in_file(cls, address: str, folder: Path, arguments: dict[str, Any]) -> "Source":
        """`file.py:Name` or a saved policy, with the path taken from `folder`."""
        script = loading.file_of(address)
        path = (folder / (script or Path(address).expanduser())).absolute()
        name = "" if script is None or address.endswith(".py") else ":" + address.rpartition(":")[2]
        files = loading.sources(path)
        return cls(name, arguments, loading.digest(files), path, files)

    def here(self) -> Any:
        """The target on this machine. Files that are absent or have changed since are laid out."""
        if self.path is None:
            return self.target
        with suppress(OSError):
            if all(
                (self.path.parent / name).read_bytes() == data for name, data in self.files.items()
            ):
                return f"{self.path}{self.target}"
        folder = Path(_scratch().name) / self.fingerprint
        for name, data in self.files.items():
            write_atomically(folder / name, data)
        return f"{folder / self.path.name}{self.target}"

    def identity(self) -> list[Any]:
        return [registry.address_of(self.target), self.arguments, self.fingerprint]


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="stopenv-")


@cache
def package_fingerprint(package: str) -> str:
    file = getattr(sys.modules.get(package), "__file__", None)
    if file is None:
        return ""
    if Path(file).name != "__init__.py":
        return loading.digest(loading.sources(Path(file)))
    folder = Path(file).parent
    return loading.digest(
        {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*.py")}
    )


def _code_of(target: Any) -> str:
    fingerprint = package_fingerprint(str(getattr(target, "__module__", "")).partition(".")[0])
    # A class typed into a notebook has no file; its compiled methods stand in for one.
    methods = (member.__code__ for _, member in inspect.getmembers(target, inspect.isfunction))
    constants = [
        (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        for code in methods
    ]
    return fingerprint or loading.digest({"": repr(constants).encode()})
