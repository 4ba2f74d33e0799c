"""A problem or an agent in a form that can travel to a worker, and that shows any change."""

import inspect
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import gymnasium

from stopenv.plugins import addresses, registry
from stopenv.runtime import software
from stopenv.runtime.atomic import write_atomically


@dataclass(frozen=True)
class Source:
    """A problem or an agent, with its arguments and the files that it needs.

    `target` is a name, an address or a class. The first of the `files` is the one at `path`.
    """

    target: Any
    arguments: dict[str, Any]
    fingerprint: str
    path: Path | None = None
    files: dict[str, bytes] = field(default_factory=dict, repr=False)
    root: Path = Path()  # the names in `files` are relative to this folder

    @classmethod
    def registered(
        cls, name: str, entry: registry.Entry | None, arguments: dict[str, Any]
    ) -> "Source":
        """The source of a name. It holds the class, since workers lack what a script registers."""
        if entry is None and addresses.is_address(name):
            module, _, id = name.partition(":")
            addresses.import_named(module)
            name, entry = (id, None) if id in gymnasium.registry else (name, registry.Entry(name))
        if entry is not None:
            return cls(entry.load(), arguments, _code_of(entry.load()))
        if name not in gymnasium.registry:
            return cls(name, arguments, "")
        spec = gymnasium.spec(name)
        maker = registry.Entry(spec.entry_point).load()
        settings = repr((spec.kwargs, spec.max_episode_steps, spec.additional_wrappers))
        fingerprint = _code_of(maker) + addresses.digest({name: settings.encode()})
        return cls(replace(spec, entry_point=maker), arguments, fingerprint)

    @classmethod
    def in_file(cls, address: str, folder: Path, arguments: dict[str, Any]) -> "Source":
        """The source of `file.py:Name` or of a saved policy, whose path is relative to `folder`."""
        script = addresses.file_of(address)
        path = (folder / (script or Path(address).expanduser())).absolute()
        name = "" if script is None or address.endswith(".py") else ":" + address.rpartition(":")[2]
        files = addresses.sources(path)
        return cls(name, arguments, addresses.digest(files), path, files, addresses.root(path))

    def here(self) -> Any:
        """The target for this process. Files that are absent or changed go to a scratch folder."""
        if self.path is None:
            return self.target
        with suppress(OSError):
            if all((self.root / name).read_bytes() == data for name, data in self.files.items()):
                return f"{self.path}{self.target}"
        folder = Path(_scratch().name) / self.fingerprint
        for name, data in self.files.items():
            write_atomically(folder / name, data)
        return f"{folder / self.path.relative_to(self.root)}{self.target}"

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
    if not Path(file).is_file():
        return ""
    if Path(file).name != "__init__.py":
        return addresses.digest(addresses.sources(Path(file)))
    return software.fingerprint(Path(file).parent)


def _code_of(target: Any) -> str:
    fingerprint = package_fingerprint(str(getattr(target, "__module__", "")).partition(".")[0])
    # A class typed into a notebook has no file; its compiled methods stand in for one.
    methods = (member.__code__ for _, member in inspect.getmembers(target, inspect.isfunction))
    constants = [
        (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        for code in methods
    ]
    return fingerprint or addresses.digest({"": repr(constants).encode()})
