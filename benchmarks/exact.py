"""Exact results, which owe nothing to lrtdvp. They take minutes, so they are kept in exact.npz."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_FILE = Path(__file__).with_name("exact.npz")


def stored(name: str) -> np.ndarray:
    with np.load(_FILE) as file:
        return np.asarray(file[name])


def complete(recipes: Mapping[str, Callable[[], np.ndarray]]) -> None:
    """Compute those that are missing."""
    known: dict[str, Any] = dict(np.load(_FILE)) if _FILE.exists() else {}
    for name, recipe in recipes.items():
        if name not in known:
            print(f"Computing the exact result for {name}", flush=True)
            known[name] = recipe()
            np.savez(_FILE, **known)
