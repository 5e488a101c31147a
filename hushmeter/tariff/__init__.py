"""Tariffs: which band each moment is in, and what each band costs."""

from hushmeter.tariff.model import Tariff
from hushmeter.tariff.toml_file import load_tariff

__all__ = ["Tariff", "load_tariff"]
