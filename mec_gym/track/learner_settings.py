"""Converts the settings that a user states for a learner into text that can be stored and compared."""

import dataclasses
import hashlib
import re
from argparse import Namespace
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np

# This maps each setting's dotted name, such as `args.learning_rate`, to the text of its value.
SettingTexts: TypeAlias = dict[str, str]
# This replaces a value that changed while the learner ran, such as a log. It is not a real setting, so it matches any
# later value.
CHANGED_BY_LEARNER = "(changed by the learner)"
# A longer text is stored as its beginning and a hash.
_MAX_TEXT_LENGTH = 100


def setting_texts(value: object, name: str = "") -> SettingTexts:
    """Flatten a dict, a dataclass or a namespace into texts. Any other value is one setting, under `name`."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif isinstance(value, Namespace | SimpleNamespace):
        value = vars(value)
    if not isinstance(value, Mapping):
        return {name or "settings": _value_text(value)}

    texts: SettingTexts = {}
    for key, inner_value in value.items():
        inner_name = f"{name}.{key}" if name else str(key)
        texts.update(setting_texts(inner_value, inner_name))
    return texts


def _value_text(value: object) -> str:
    """Return a `repr` of the value that is the same in every process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    elif isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    # An object's address differs from one process to the next.
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    if len(text) > _MAX_TEXT_LENGTH:
        digest = hashlib.sha256(text.encode()).hexdigest()
        return f"{text[:40]}... (SHA-256 {digest[:16]})"
    return text


def differing_names(stored: SettingTexts, current: SettingTexts) -> list[str]:
    """Return the names of the settings that were changed, added or removed since they were stored."""
    names = []
    for name in stored | current:
        stored_text = stored.get(name)
        if stored_text != CHANGED_BY_LEARNER and stored_text != current.get(name):
            names.append(name)
    return names


def describe_settings(settings: SettingTexts) -> str:
    """Return the settings on one line, for a note."""
    parts = [f"{name}={text}" for name, text in settings.items() if text != CHANGED_BY_LEARNER]
    return ", ".join(parts) or "none"
