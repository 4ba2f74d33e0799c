"""Discovery through the entry-point group `stopenv.plugins`, for our packages and others'."""

import warnings
from importlib.metadata import entry_points

from stopenv.errors import StopEnvWarning


def load_plugins() -> None:
    """Import each plugin's module, and call the entry point if it names a function."""
    found = entry_points(group="stopenv.plugins")
    # Ours go first, so that a clash never changes what a built-in name means.
    for plugin in sorted(found, key=lambda p: (getattr(p.dist, "name", "") != "stopenv", p.name)):
        try:
            loaded = plugin.load()
            if callable(loaded):
                loaded()
        except (Exception, SystemExit) as error:
            warnings.warn(
                f"The plugin {plugin.name!r} ({plugin.value}) did not load: "
                f"{type(error).__name__}: {error}\nIts problems and agents may be missing. "
                "Fix or uninstall its package.",
                StopEnvWarning,
                stacklevel=1,
            )
