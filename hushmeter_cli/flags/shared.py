"""Flags that several commands share, each declared once with its type, default and help."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hushmeter.errors import InputError
from hushmeter.limits import MAX_FEEDERS, MAX_METERS
from hushmeter.units import check_interval_s, parse_duration_s, parse_zone

if TYPE_CHECKING:
    from hushmeter.privacy.settlement import Settle

T = TypeVar("T")

PAPER_METERS = 300
PAPER_STEPS = 8928
PAPER_INTERVAL_S = 300


def checked(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argparse type that shows the message of the `InputError` that `parse` raises."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def whole_number(low: int, high: int = 2**63 - 1) -> Callable[[str], int]:
    """An argparse type for a whole number from `low` to `high`."""

    def convert(text: str) -> int:
        try:
            number = int(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number") from None
        if not low <= number <= high:
            limit = f"at least {low}" if number < low else f"at most {high}"
            raise argparse.ArgumentTypeError(f"must be {limit}, not {number}")
        return number

    return convert


def positive_number(text: str) -> float:
    """An argparse type for a finite number above zero."""
    try:
        number = float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
    if not (math.isfinite(number) and number > 0):
        raise argparse.ArgumentTypeError(f"must be a finite number above zero, not {text}")
    return number


def settle_from(args: argparse.Namespace) -> "Settle | None":
    """The choice in `--settle` and `--settle-least`."""
    return replace(args.settle, least_readings=args.settle_least) if args.settle else None


def limits_from(args: argparse.Namespace) -> dict[str, int]:
    """The limits on meters and feeders that the user set."""
    return {name: most for name in ("meters", "feeders") if (most := vars(args).get(f"max_{name}"))}


def limit_flags(args: argparse.Namespace) -> list[str]:
    """The same, as flags for a worker."""
    return [f"--max-{name}={most}" for name, most in limits_from(args).items()]


def _settle(text: str) -> "Settle | None":
    # Imported here, so that commands without this flag start with no NumPy.
    from hushmeter.privacy.settlement import Settle

    return None if text == "off" else Settle.parse(text)


duration_s = checked(parse_duration_s)

SHARED: dict[str, dict[str, Any]] = {
    "meters": {
        "type": whole_number(1),
        "default": PAPER_METERS,
        "help": "homes in the fleet (default: %(default)s)",
    },
    "steps": {
        "type": whole_number(1),
        "default": PAPER_STEPS,
        "help": "readings from each home (default: %(default)s)",
    },
    # No default here: a file or a recorded deployment may say what the interval is.
    "interval": {
        "type": checked(lambda text: check_interval_s(parse_duration_s(text))),
        "dest": "interval_s",
        "metavar": "DURATION",
        "help": "time between readings (default: the deployment's or the file's, else 5m)",
    },
    "epsilon": {
        "type": positive_number,
        "default": math.log(2),
        "help": "privacy loss ε; smaller is more private (default: ln 2)",
    },
    "adjacency-kw": {
        "type": positive_number,
        "default": 1.0,
        "metavar": "KW",
        "help": "b, the change in a home's readings, summed over time, that ε covers (default: 1)",
    },
    "seed": {
        "type": whole_number(0),
        "help": "repeat a simulation exactly; whoever knows the seed can remove the noise",
    },
    "timezone": {
        "type": checked(lambda name: parse_zone(name).key),
        "metavar": "ZONE",
        "help": "zone of bills and of times without an offset, like Europe/London (default: UTC)",
    },
    "tariff": {"type": Path, "metavar": "FILE", "help": "prices and time-of-use bands, as TOML"},
    "billing-day": {
        "type": whole_number(1, 31),
        "metavar": "DAY",
        "help": "day of the month on which a billing period starts (default: 1)",
    },
    "settle": {
        "type": checked(_settle),
        "metavar": "exact|EPSILON",
        "help": "also release each billing period's import and export once, exactly or at this ε, "
        "so that bills are accurate (default: off)",
    },
    "settle-least": {
        "type": int,
        "metavar": "READINGS",
        "help": "the fewest readings in an exact sum; smaller bands are merged, and a smaller "
        "total gets noise (default: two hours' worth, and at least 6)",
    },
    "max-meters": {
        "type": whole_number(1, 2**40),
        "metavar": "COUNT",
        "help": f"new meters beyond this are refused (default: as last set, or {MAX_METERS:,})",
    },
    "max-feeders": {
        "type": whole_number(1, 2**31 - 1),
        "metavar": "COUNT",
        "help": f"new feeders beyond this are refused (default: {MAX_FEEDERS:,})",
    },
    "accept-lost-input": {
        "action": "store_true",
        "help": "go on where Kafka has deleted readings that no worker had counted",
    },
    "json": {"action": "store_true", "help": "print the result as JSON"},
}


def add_shared(parser: argparse.ArgumentParser, *names: str) -> None:
    """Give `parser` the shared flags called `names`."""
    for name in names:
        parser.add_argument(f"--{name}", **SHARED[name])


def reword(parser: argparse.ArgumentParser, **helps: str) -> None:
    """Replace the help of shared flags, by their `dest`, where one command's default differs."""
    for action in parser._actions:
        action.help = helps.get(action.dest, action.help)
