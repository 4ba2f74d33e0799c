"""A trained perceptron in numpy, so that it decides fast and saves as arrays."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopenv.toolkit import Array

_BLOCK = 16_384  # the rows in one forward pass, which bounds the memory of the hidden layers


@dataclass(frozen=True)
class Network:
    """A perceptron whose hidden layers end in tanh or ReLU.

    A single output is positive to stop. With more outputs, the greatest gives the action.
    """

    weights: list[Array]  # each of shape (inputs, outputs)
    biases: list[Array]
    tanh: bool

    def export(self) -> dict[str, Any]:
        return {"weights": self.weights, "biases": self.biases, "tanh": self.tanh}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Network":
        return cls(stored["weights"], stored["biases"], stored["tanh"])

    @classmethod
    def of(cls, modules: Iterable[Any]) -> "Network":
        """Copy torch modules. Two outputs become one: the logit of stop less that of continue."""
        modules = list(modules)
        layers = [module for module in modules if hasattr(module, "weight")]
        weights = [layer.weight.detach().numpy().T.copy() for layer in layers]
        biases = [layer.bias.detach().numpy().copy() for layer in layers]
        if len(biases[-1]) == 2:
            weights[-1], biases[-1] = np.diff(weights[-1], axis=1), np.diff(biases[-1])
        return cls(weights, biases, any(type(module).__name__ == "Tanh" for module in modules))

    def __call__(self, x: Array) -> Array:
        if len(x) > _BLOCK:
            return np.concatenate([self(x[i : i + _BLOCK]) for i in range(0, len(x), _BLOCK)])
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            x = x @ weight + bias
            x = np.tanh(x, out=x) if self.tanh else np.maximum(x, 0, out=x)
        outputs = x @ self.weights[-1] + self.biases[-1]
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs.argmax(axis=1)


@contextmanager
def reproducible_torch(seed: int) -> Iterator[None]:
    """Seed torch, and put the global generators back afterwards.

    It runs on one thread, so that results do not depend on the cores.
    """
    import torch

    threads, python_state = torch.get_num_threads(), random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002 (Stable-Baselines3 seeds and uses it)
    precision = torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_default_dtype(precision)
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
