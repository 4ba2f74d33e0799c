"""Which of the imported modules are the user's own, and not those of an installed library."""

import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

_OURS = ("stopenv", "stopenv_agents", "stopenv_envs")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def modules() -> Iterator[ModuleType]:
    """The user's own modules. A library is known by its folder, or by its installer's record."""
    usual = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    prefixes, installed_in = tuple(str(Path(folder, "_"))[:-1] for folder in usual), cache(_listed)
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if hasattr(module, "__dict__") else None
        if not isinstance(file, str) or not file.endswith(".py") or file.startswith(prefixes):
            continue
        if name.partition(".")[0] in _OURS or vars(module).get("__name__") != name:
            continue
        path = Path(file).resolve()
        # The folder or the file that is imported under the first part of the name.
        top = (path, *path.parents)[: name.count(".") + (path.stem == "__init__") + 1][-1]
        if top.parent.name not in _LIBRARY_FOLDERS and top.name not in installed_in(top.parent):
            yield module


def _listed(folder: Path) -> set[str]:
    """What installers put into `folder`. An editable install lists none of the user's files."""
    names: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError):
            lines = record.read_text("utf-8", "replace").splitlines()
            names |= {line.partition(",")[0].partition("/")[0] for line in lines}
    return names
