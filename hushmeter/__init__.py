"""Differentially private smart metering."""

from importlib import import_module
from typing import TYPE_CHECKING

from hushmeter.errors import DecodeError, HushmeterError, InputError, ServerError

if TYPE_CHECKING:
    from hushmeter.meter import Meter
    from hushmeter.privacy.mechanism import Privacy

__all__ = ["DecodeError", "HushmeterError", "InputError", "Meter", "Privacy", "ServerError"]

# Loaded on first use, so that importing the package costs no NumPy.
_LAZY = {"Meter": "hushmeter.meter", "Privacy": "hushmeter.privacy.mechanism"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
