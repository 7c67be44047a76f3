"""Protects the global random generators, so that our work does not change the numbers that a user's code draws."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


@contextmanager
def preserve_global_generators() -> Iterator[None]:
    """On leaving this context, restore the global generators of Python, NumPy and, if it is loaded, torch."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        torch = sys.modules.get("torch")
        if torch is not None:
            gpu_count = torch.cuda.device_count() if torch.cuda.is_initialized() else 0
            devices = list(range(gpu_count))
            undo.enter_context(torch.random.fork_rng(devices=devices))
        yield
