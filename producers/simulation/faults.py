"""Faults that an operator can put into a simulation, to rehearse the alerts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.limits import MAX_SCALE_W, MIN_REFERENCE_METERS
from hushmeter.units import format_duration, parse_duration_s


class _Kind(NamedTuple):
    """A kind of fault."""

    unit: str
    default_size: float
    # What it does, in words, with a gap for its size.
    effect: str
    # It shows only against a head end, so with it even a tidy feed has head ends.
    needs_head_end: bool = True
    default_lasts_s: int | None = None


KINDS = {
    "theft": _Kind("kW", 20, "{} is drawn that no meter records", False),
    "weak-noise": _Kind("%", 50, "meters add only {} of the noise that they declare", False),
    "outage": _Kind("%", 50, "{} of the meters fall silent", False),
    "surge": _Kind("kW", 200, "the homes together draw {} more", False),
    "late": _Kind("%", 20, "{} of the meters report late", False),
    "duplicates": _Kind("%", 20, "{} of the meters send each reading twice", False),
    "export": _Kind("kW", 300, "the homes together generate up to {}, at noon UTC", False),
    "noisy-meter": _Kind("kW", 400, "one meter declares and adds noise of scale {}", False),
    "blackout": _Kind("%", 100, "{} of the homes lose power"),
    "fuse": _Kind("%", 33, "{} of the homes lose power"),
    "backlog": _Kind(
        "%", 100, "{} of the meters fall silent, then upload one by one", True, 21_600
    ),
    "silent-exporters": _Kind("kW", 250, "half of the homes export {}, silently, to the others"),
    "switch": _Kind("%", 25, "{} of the homes are fed from another feeder, and do not say so"),
    "move": _Kind("%", 25, "{} of the homes are fed from another feeder, and report under it"),
    "head-end-zero": _Kind("", 0, "the head end reads zero"),
    "head-end-stuck": _Kind("", 0, "the head end repeats one reading"),
    "head-end-unit": _Kind("", 0, "the head end sends kW as watts"),
    "head-end-reversed": _Kind("", 0, "the head end's sign is reversed"),
    "head-end-late": _Kind("", 0, "the head end's stamps are a few seconds late"),
    "head-end-minute": _Kind("", 0, "the head end reports for another interval, and says so"),
    "head-end-wrong": _Kind(
        "kW", 1000, "the head end sends {} once, then takes it back", True, 7200
    ),
}
SYNTAX = "KIND[:start=2d,size=20kW,for=1d,feeder=ID]"
_OPTIONS = ("start", "size", "for", "feeder", "by", "to")
# The options that only some kinds take.
_TAKEN_BY = {"by": ("late", "backlog"), "to": ("switch", "move")}


@dataclass(frozen=True)
class Fault:
    """One fault on one feeder. Its times count from the start of the feed."""

    kind: str
    # In the kind's unit: kW, or percent.
    size: float
    start_s: int = 0
    lasts_s: int | None = None
    # None is the first feeder.
    feeder: str | None = None
    # How late `late` readings are, or how long a `backlog` takes; None is twelve intervals.
    delay_s: int | None = None
    # Where `switch` and `move` take homes; None is the next feeder.
    to: str | None = None

    def steps(self, first_step: int, interval_s: int) -> range:
        """The steps that it touches, in a feed that starts at `first_step`."""
        start = first_step + -(-self.start_s // interval_s)
        return range(
            start, 1 << 32 if self.lasts_s is None else start + -(-self.lasts_s // interval_s)
        )

    def describe(self) -> str:
        """The fault in words."""
        unit, _, effect, *_ = KINDS[self.kind]
        size = f"{self.size:g}{' kW' if unit == 'kW' else unit}"
        lasts = "" if self.lasts_s is None else f" for {format_duration(self.lasts_s)}"
        where = f"{self.kind} on {self.feeder or 'the first feeder'}"
        where += f" to {self.to}" if self.to else ""
        return f"{where}, from {format_duration(self.start_s)} in{lasts}: {effect.format(size)}"


def parse_fault(text: str) -> Fault:
    """A fault written as `SYNTAX` shows."""
    kind, _, rest = text.strip().partition(":")
    kind = kind.replace("_", "-")
    if kind not in KINDS:
        raise InputError(f"{kind!r} is not a fault; choose from {', '.join(KINDS)}")
    options = {}
    for item in filter(None, rest.split(",")):
        name, equals, value = item.partition("=")
        if not equals or name.strip() not in _OPTIONS:
            raise InputError(f"cannot read {item!r}; write a fault as {SYNTAX}")
        options[name.strip()] = value.strip()
    for name, kinds in _TAKEN_BY.items():
        if name in options and kind not in kinds:
            raise InputError(f"only the faults {' and '.join(kinds)} take {name}=")
    start_s, lasts_s, delay_s = (
        parse_duration_s(options[name]) if name in options else None
        for name in ("start", "for", "by")
    )
    size = _parse_size(kind, options["size"]) if "size" in options else KINDS[kind].default_size
    lasts_s = KINDS[kind].default_lasts_s if lasts_s is None else lasts_s
    return Fault(
        kind, size, start_s or 0, lasts_s, options.get("feeder"), delay_s, options.get("to")
    )


def _parse_size(kind: str, text: str) -> float:
    if not (unit := KINDS[kind].unit):
        raise InputError(f"the fault {kind} has no size")
    match = re.fullmatch(rf"(\d+(?:\.\d+)?) ?{unit}", text, re.IGNORECASE)
    most = 100 if unit == "%" and kind != "weak-noise" else 1_000_000
    most = MAX_SCALE_W // 1000 if kind == "noisy-meter" else most
    if not match or not 0 < float(match[1]) <= most:
        example = f"{KINDS[kind].default_size:g}{unit}"
        raise InputError(
            f"the size of {kind} is like {example}, above 0 and at most {most:,}{unit}"
        )
    return float(match[1])


@dataclass(frozen=True)
class PlacedFault:
    """A fault, with the steps and meters that it touches."""

    fault: Fault
    steps: range
    feeder: int
    columns: NDArray[np.intp]
    to_feeder: int = 0


def place_faults(
    faults: Sequence[Fault], feeders: Ids, steps: range, interval_s: int
) -> list[PlacedFault]:
    """Find each fault's steps and meters, or refuse one that would touch nothing."""
    names = np.unique(feeders) if faults else feeders

    def number(name: str | None, default: int) -> int:
        if name is None:
            return default
        if not len(found := np.flatnonzero(names == name.encode(errors="replace"))):
            raise InputError(f"there is no feeder {name!r}; the first is {names[0].decode()}")
        return int(found[0])

    placed = []
    for fault in faults:
        feeder = number(fault.feeder, 0)
        if (touched := fault.steps(steps.start, interval_s)).start >= steps.stop:
            raise InputError(f"the fault {fault.kind} starts after the last reading")
        columns = _meters_of(fault, np.flatnonzero(feeders == names[feeder]))
        fault, to = replace(fault, feeder=names[feeder].decode()), 0
        if fault.kind in _TAKEN_BY["to"]:
            if (to := number(fault.to, (feeder + 1) % len(names))) == feeder:
                raise InputError(f"the fault {fault.kind} needs a second feeder; try --feeders 2")
            fault = replace(fault, to=names[to].decode())
        placed.append(PlacedFault(fault, touched, feeder, columns, to))
    return placed


def _meters_of(fault: Fault, columns: NDArray[np.intp]) -> NDArray[np.intp]:
    """Those of a feeder's meters that a fault touches."""
    if fault.kind == "noisy-meter":
        return columns[:1]
    if KINDS[fault.kind].unit != "%" or fault.kind == "weak-noise":
        return columns
    count = max(round(len(columns) * fault.size / 100), 1)
    is_cut_off = fault.kind in ("blackout", "fuse", *_TAKEN_BY["to"])
    if is_cut_off and 0 < len(columns) - count < MIN_REFERENCE_METERS:
        raise InputError(
            f"the fault {fault.kind} would leave the head end measuring fewer than "
            f"{MIN_REFERENCE_METERS} homes, whose total is not private; change its size"
        )
    return columns[:count]
