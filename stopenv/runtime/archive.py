"""Nested JSON values and arrays in one zip file, with a format and a version, and no pickle."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from stopenv.errors import StopEnvError
from stopenv.runtime.atomic import write_atomically

_INDEX = "index.json"
_ARRAY = "$array"
_MOST_BYTES = 4_000_000_000  # the most that a file may unpack to, so that it cannot exhaust memory


def write(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def store_array(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray) or value.dtype.hasobject:
                raise StopEnvError(
                    f"Cannot save a value of type {type(value).__name__} in {path}. The file can "
                    "hold only numbers, text, None, numpy arrays, lists and dicts."
                )
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)
            return {_ARRAY: name}

        index = json.dumps({"format": kind, "version": version, **content}, default=store_array)
        archive.writestr(zipfile.ZipInfo(_INDEX), index)
    write_atomically(path, buffer.getvalue())


def read(path: Path, kind: str, version: int) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StopEnvError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.filelist) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES / 1e9:.0f} GB")

            def load_array(value: dict[str, Any]) -> Any:
                if set(value) != {_ARRAY}:
                    return value
                # Read whole, so that the checksum is verified.
                return np.load(io.BytesIO(archive.read(value[_ARRAY])), allow_pickle=False)

            if "policy.pth" in archive.namelist():
                raise StopEnvError(
                    f"{path} is a model of Stable-Baselines3, which holds pickles. If you trust "
                    "it, load it with stopenv.make_agent(path, unpickle=True)."
                )
            index = archive.read(_INDEX)
            require_version(path, json.loads(index), kind, version)
            return dict(json.loads(index, object_hook=load_array))
    except StopEnvError:
        raise
    except Exception as error:  # a damaged zip can fail in a dozen ways
        raise damaged(path, kind, error) from None


def require_version(path: Path, content: Any, kind: str, newest: int) -> None:
    if not isinstance(content, dict) or content.get("format") != kind:
        raise damaged(path, kind, ValueError("it is of another format"))
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, kind, ValueError("it has no valid version"))
    if version > newest:
        raise StopEnvError(
            f"{path} has format version {version}, and is from a newer stopenv than this one, "
            f"which reads up to {newest}. Upgrade stopenv."
        )


def damaged(path: Path, kind: str, error: Exception) -> StopEnvError:
    return StopEnvError(
        f"{path} is damaged, or is not a {kind.replace('-', ' ')} file ({error}). "
        "Restore it from a copy, or make it again."
    )
