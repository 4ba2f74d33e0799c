"""Reading the files of Stable-Baselines3. They hold pickles, so the user must allow it."""

import pickle
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from stopenv.errors import StopEnvError
from stopenv.runtime.software import import_extra


def is_model_file(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return {"data", "policy.pth"} <= set(archive.namelist())
    return False


class SavedModel:
    """The policy in a file of Stable-Baselines3, whichever algorithm wrote it."""

    def __init__(self, path: Path) -> None:
        import_extra("stable_baselines3")
        from stable_baselines3.common.save_util import load_from_zip_file

        try:
            data, parameters, _ = load_from_zip_file(path, device="cpu")
            assert data is not None
            policy = data["policy_class"](
                data["observation_space"],
                data["action_space"],
                lambda _: 0.0,
                **data["policy_kwargs"],
            )
            policy.load_state_dict(parameters["policy"])
        except Exception as error:
            raise StopEnvError(
                f"Cannot load the model in {path} ({type(error).__name__}: {error}). Install the "
                "packages that trained it, in the same versions."
            ) from None
        kept = ("observation_space", "buffer_size", "_last_obs", "_last_original_obs")
        vars(self).update({key: data[key] for key in kept if key in data})
        self.name, self.predict = path.name, policy.predict


def unpickled_statistics(path: Path) -> Any:
    import_extra("stable_baselines3")
    try:
        return pickle.loads(path.read_bytes())
    except Exception as error:
        raise StopEnvError(
            f"Cannot load statistics from {path} ({type(error).__name__}: {error}). Give the file "
            "that VecNormalize.save wrote."
        ) from None
