"""Faults that an operator can put into a simulation, to rehearse the alerts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import InputError
from hushmeter.ids import Ids
from hushmeter.units import format_duration, parse_duration_s


class _Kind(NamedTuple):
    """A kind of fault."""

    unit: str
    default_size: float
    # What it does, in words, with a gap for its size.
    effect: str


KINDS = {
    "theft": _Kind("kW", 20, "{} is drawn that no meter records"),
    "weak-noise": _Kind("%", 50, "meters add only {} of the noise that they declare"),
    "outage": _Kind("%", 50, "{} of the meters fall silent"),
    "surge": _Kind("kW", 200, "the homes together draw {} more"),
    "late": _Kind("%", 20, "{} of the meters report late"),
    "duplicates": _Kind("%", 20, "{} of the meters send each reading twice"),
}
SYNTAX = "KIND[:start=2d,size=20kW,for=1d,feeder=ID]"
_OPTIONS = ("start", "size", "for", "feeder", "by")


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
    # How late `late` readings are; None is twelve intervals.
    delay_s: int | None = None

    def steps(self, first_step: int, interval_s: int) -> range:
        """The steps that it touches, in a feed that starts at `first_step`."""
        start = first_step + -(-self.start_s // interval_s)
        return range(
            start, 1 << 32 if self.lasts_s is None else start + -(-self.lasts_s // interval_s)
        )

    def describe(self) -> str:
        """The fault in words."""
        unit, _, effect = KINDS[self.kind]
        size = f"{self.size:g}{' kW' if unit == 'kW' else unit}"
        lasts = "" if self.lasts_s is None else f" for {format_duration(self.lasts_s)}"
        where = f"{self.kind} on {self.feeder or 'the first feeder'}"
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
    if "by" in options and kind != "late":
        raise InputError("only the fault 'late' takes by=DURATION")
    start_s, lasts_s, delay_s = (
        parse_duration_s(options[name]) if name in options else None
        for name in ("start", "for", "by")
    )
    size = _parse_size(kind, options["size"]) if "size" in options else KINDS[kind].default_size
    return Fault(kind, size, start_s or 0, lasts_s, options.get("feeder"), delay_s)


def _parse_size(kind: str, text: str) -> float:
    unit = KINDS[kind].unit
    match = re.fullmatch(rf"(\d+(?:\.\d+)?) ?{unit}", text, re.IGNORECASE)
    most = 100 if unit == "%" and kind != "weak-noise" else 1_000_000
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


def place_faults(
    faults: Sequence[Fault], feeders: Ids, steps: range, interval_s: int
) -> list[PlacedFault]:
    """Find each fault's steps and meters, or refuse one that would touch nothing."""
    placed = []
    names = np.unique(feeders) if faults else feeders
    for fault in faults:
        name = names[0] if fault.feeder is None else fault.feeder.encode(errors="replace")
        if not len(columns := np.flatnonzero(feeders == name)):
            raise InputError(
                f"there is no feeder {fault.feeder!r}; the first is {names[0].decode()}"
            )
        if (touched := fault.steps(steps.start, interval_s)).start >= steps.stop:
            raise InputError(f"the fault {fault.kind} starts after the last reading")
        if fault.kind in ("outage", "late", "duplicates"):
            columns = columns[: max(round(len(columns) * fault.size / 100), 1)]
        named = replace(fault, feeder=name.decode())
        placed.append(PlacedFault(named, touched, int(np.searchsorted(names, name)), columns))
    return placed


def touching(
    faults: Sequence[PlacedFault], kind: str, steps: range
) -> list[tuple[PlacedFault, slice]]:
    """The faults of one kind that touch `steps`, each with the rows of `steps` that it touches."""
    found = []
    for placed in faults:
        start = max(placed.steps.start - steps.start, 0)
        stop = min(placed.steps.stop - steps.start, len(steps))
        if placed.fault.kind == kind and start < stop:
            found.append((placed, slice(start, stop)))
    return found
