"""Flags that say what a meter file does not, and reading files by them."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter_cli.flags.shared import SHARED, checked, duration_s, whole_number
from producers.files.limits import ReadLimits
from producers.files.options import ReadOptions
from producers.files.report import Report, warning_lines
from producers.files.words import UNITS
from producers.publish.feed import Feed
from producers.recording import Recording


def _unit(text: str) -> str:
    if text.lower() not in UNITS or text.startswith("mW"):
        raise InputError(f"{text!r} is not one of {', '.join(u.name for u in UNITS.values())}")
    return UNITS[text.lower()].name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {name!r}; use a name like cp1250") from None
    return name


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the reader's flags. The command adds files, `--interval` and `--timezone`."""
    add = parser.add_argument_group("files (needed only for what a file does not say)").add_argument
    add("--unit", type=checked(_unit), help="W, kW or MW of mean power; Wh, kWh or MWh of energy")
    for flag, text in (
        ("--value-column", "column of readings; repeat it to add several up"),
        ("--export-column", "column of exported energy or power, to subtract; may be repeated"),
        ("--ignore-column", "column that says nothing about the readings; may be repeated"),
    ):
        add(flag, action="append", metavar="NAME", help=text)
    add(
        "--export-label",
        action="append",
        metavar="TEXT",
        help="label of the rows to subtract, like B1; other labels in its column are import",
    )
    add("--skip-label", action="append", metavar="TEXT", help="label of the rows to leave out")
    add("--multiplier", metavar="NUMBER|NAME", help="number or column that scales the readings")
    add("--time-column", metavar="NAME", help="column of times, or DATE,TIME for two")
    add("--meter-column", metavar="NAME", help="column of meter ids")
    add("--meter-id", metavar="ID", help="the meter of files that name none (default: file name)")
    add("--stamp", choices=("start", "end"), help="which end of its interval a time marks")
    for flag, text in (
        ("--column-per-meter", "each column of numbers is a meter"),
        ("--cumulative", "values are a register's running total"),
        ("--no-cumulative", "values are each one interval's energy"),
        ("--day-first", "01/02/2024 is 1 February"),
        ("--month-first", "01/02/2024 is January 2"),
        ("--add-up", "files, or labelled rows, for one meter and time are parts of its load"),
        ("--skip-outliers", "skip values and dates far from all of a meter's others"),
    ):
        add(flag, action="store_true", help=text)
    add(
        "--file-timezone",
        type=SHARED["timezone"]["type"],
        metavar="ZONE",
        help="zone of times without an offset, whatever the file or --timezone says",
    )
    add("--start", metavar="TIME", help="when the first reading begins, where nothing says so")
    add(
        "--column-interval",
        type=SHARED["interval"]["type"],
        dest="column_interval_s",
        metavar="DURATION",
        help="how long each numbered column lasts, if it is not --interval",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", type=checked(_encoding), help="of files that are not Unicode, like cp1250")
    add(
        "--keep",
        choices=("first", "last"),
        help="which of two different values for one meter and time stands (default: stop)",
    )
    add(
        "--hold",
        type=duration_s,
        dest="hold_s",
        metavar="DURATION",
        help="power is logged on change, and a sample holds for at most this long",
    )
    add = parser.add_argument_group("limits on files").add_argument
    for name, text in (
        ("max_line_mb", "length of a line (default: %(default)s)"),
        ("max_columns", "columns of a table (default: %(default)s)"),
        ("max_unpacked_mb", "size of a file once unpacked (default: by its packed size)"),
        ("max_readings", "readings after resampling (default: by the values in the files)"),
    ):
        flag, default = f"--{name.replace('_', '-')}", getattr(ReadLimits, name)
        add(flag, type=whole_number(1), default=default, metavar="N", help=text)


def _either(args: argparse.Namespace, yes: str, no: str) -> bool | None:
    said_yes, said_no = (getattr(args, flag.replace("-", "_")) for flag in (yes, no))
    if said_yes and said_no:
        raise InputError(f"--{yes} and --{no} contradict each other")
    return bool(said_yes) if said_yes or said_no else None


def read_options(args: argparse.Namespace) -> ReadOptions:
    """What the flags say of the files."""
    given = vars(args)
    return ReadOptions(
        unit=args.unit,
        cumulative=_either(args, "cumulative", "no-cumulative"),
        value_columns=tuple(args.value_column or ()),
        export_columns=tuple(args.export_column or ()),
        export_labels=tuple(args.export_label or ()),
        skip_labels=tuple(args.skip_label or ()),
        ignore_columns=tuple(args.ignore_column or ()),
        multiplier=args.multiplier,
        add_up=args.add_up,
        column_per_meter=args.column_per_meter,
        time_column=args.time_column,
        meter_column=args.meter_column,
        meter_id=args.meter_id,
        stamp=args.stamp,
        day_first=_either(args, "day-first", "month-first"),
        timezone=given.get("timezone"),
        file_timezone=args.file_timezone,
        start=args.start,
        # Only the user's own --interval: a deployment's says nothing about a file.
        column_interval_s=args.column_interval_s or given.get("interval_s"),
        decimal=args.decimal,
        encoding=args.encoding,
        keep=args.keep,
        skip_outliers=args.skip_outliers,
        hold_s=args.hold_s,
        head_ends=given.get("head_ends", False),
        limits=ReadLimits(
            args.max_line_mb, args.max_columns, args.max_unpacked_mb, args.max_readings
        ),
    )


def read_with_report(
    paths: Sequence[Path | str], args: argparse.Namespace, interval_s: int | None
) -> tuple[Recording, Report]:
    """The readings in `paths` and how they were read, with a progress bar on a terminal."""
    # Imported here so that commands which are given no file start without Polars.
    from rich.console import Console
    from rich.progress import Progress

    from producers.files.reader import read_files

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Reading", total=1)
        return read_files(
            list(map(Path, paths)),
            read_options(args),
            interval_s,
            lambda fraction: bar.update(task, completed=fraction),
        )


def read_feed(args: argparse.Namespace, interval_s: int | None) -> tuple[Feed, list[str]]:
    """The feed in `args.files`, and the warnings to repeat with the result. Notes go to stderr."""
    recording, report = read_with_report(args.files, args, interval_s)
    for message in report.messages():
        print(message, file=sys.stderr)
    return Feed.recorded(recording), report.warnings


def print_warnings(warnings: Sequence[str]) -> None:
    """Repeat the reader's warnings below a command's result, where they cannot scroll away."""
    sys.stdout.flush()
    for line in warning_lines(warnings):
        print(f"\n{line}", file=sys.stderr)
