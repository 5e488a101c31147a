"""Saved results, and whether today's is worse than one of them."""

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import msgspec
import psutil

from hushmeter.errors import InputError


class Baseline(msgspec.Struct):
    """As much of a saved result as a comparison needs."""

    settings: dict[str, Any]
    machine: dict[str, Any]
    readings_per_s: Annotated[float, msgspec.Meta(gt=0)]
    recovery_s: Annotated[float, msgspec.Meta(gt=0)] | None = None


def this_machine() -> dict[str, Any]:
    """What a rate depends on, beside the settings. It names no host or user."""
    return {
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }


def read_baseline(path: Path, settings: dict[str, Any]) -> Baseline:
    """A saved result, which must be of a test with the same `settings`."""
    try:
        baseline = msgspec.json.decode(path.read_bytes(), type=Baseline)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a result of loadtest --out: {error}") from None
    for name, value in settings.items():
        if (saved := baseline.settings.get(name)) != value:
            raise InputError(
                f"{path} is of another test: its {name} is {json.dumps(saved)}, "
                f"and this one's is {json.dumps(value)}"
            )
    return baseline


def compared(result: dict[str, Any], baseline: Baseline, margin: float) -> dict[str, Any]:
    """Today's speed as a share of the baseline's. A storm's is that of its recovery."""
    ratio = result["readings_per_s"] / baseline.readings_per_s
    if baseline.recovery_s and result.get("recovery_s"):
        ratio = min(ratio, baseline.recovery_s / result["recovery_s"])
    return {
        "readings_per_s": baseline.readings_per_s,
        "recovery_s": baseline.recovery_s,
        "speed_ratio": round(ratio, 3),
        "margin": margin,
        "is_worse": ratio < 1 - margin,
        "same_machine": baseline.machine == result["machine"],
    }


def check_writable(path: Path) -> None:
    """Fail now, and not after the test, if the result could not be saved."""
    is_allowed = os.access(path if path.exists() else path.parent, os.W_OK)
    if path.is_dir() or not (path.parent.is_dir() and is_allowed):
        raise InputError(f"cannot write {path}")


def save(path: Path, result: dict[str, Any]) -> None:
    """Write a result for a later `read_baseline`."""
    try:
        path.write_text(json.dumps(result | {"version": version("hushmeter")}, indent=2) + "\n")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
