"""The settings that a user states for a learner, as text that can be stored and compared."""

import dataclasses
import hashlib
import re
from argparse import Namespace
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np

# The text of each value, under a dotted name such as `args.learning_rate`.
SettingTexts: TypeAlias = dict[str, str]
# It stands for a value that changed while the learner ran, such as a log. That is no setting, and matches any value.
CHANGED_BY_LEARNER = "(changed by the learner)"
_LONGEST_TEXT = 100


def setting_texts(value: object, name: str = "") -> SettingTexts:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, Namespace | SimpleNamespace):
        value = vars(value)
    if not isinstance(value, Mapping):
        return {name or "settings": _text(value)}
    texts: SettingTexts = {}
    for key, part in value.items():
        texts |= setting_texts(part, f"{name}.{key}" if name else str(key))
    return texts


def _text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    elif isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    # An object's address differs from one process to the next.
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    if len(text) > _LONGEST_TEXT:
        return f"{text[:40]}... (SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:16]})"
    return text


def differing_names(stored: SettingTexts, ours: SettingTexts) -> list[str]:
    return [name for name in stored | ours if stored.get(name) not in (ours.get(name), CHANGED_BY_LEARNER)]


def described(settings: SettingTexts) -> str:
    parts = [f"{name}={text}" for name, text in settings.items() if text != CHANGED_BY_LEARNER]
    return ", ".join(parts) or "none"
