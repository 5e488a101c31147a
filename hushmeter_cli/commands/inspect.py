"""Show how meter files are read: their layout, unit and times, the totals, and what is skipped.

`replay`, `run` and `study` read them in the same way, with the same flags. Nothing is sent.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from hushmeter.units import format_duration, format_time
from hushmeter_cli.flags.files import add_file_flags, read_with_report
from hushmeter_cli.flags.shared import add_shared
from producers.files.report import Report
from producers.recording import Recording

EXAMPLE = "hushmeter inspect home.csv --timezone Europe/Berlin"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="CSV, xlsx, Parquet, JSON lines, NEM12 or Green Button",
    )
    add_shared(parser, "interval", "timezone", "json")
    add_file_flags(parser)


def run(args: argparse.Namespace) -> int:
    recording, report = read_with_report(args.files, args, args.interval_s)
    summary = _summarise(recording, report)
    print(json.dumps(summary, indent=2) if args.json else _as_text(summary, report))
    return 0


def _summarise(recording: Recording, report: Report) -> dict[str, Any]:
    interval_s, watts = recording.interval_s, recording.watts

    def kwh(summed_watts: np.int64) -> float:
        return round(int(summed_watts) * interval_s / 3.6e6, 6)

    return {
        "meters": len(recording.meters),
        "feeders": len(np.unique(recording.feeders)),
        "readings": len(watts),
        "interval_s": interval_s,
        "total_kwh": kwh(watts.sum(dtype=np.int64)),
        "net_export_kwh": kwh(-watts.sum(dtype=np.int64, where=watts < 0)),
        "first": format_time(int(recording.steps.min()) * interval_s),
        "last": format_time(int(recording.steps.max()) * interval_s),
        "skipped": {
            reason: {"count": entry.count, "first": report.where(entry.first)}
            for reason, entry in report.skipped.items()
        },
        "notes": report.notes,
        "warnings": report.warnings,
        "files": report.files,
    }


def _as_text(summary: dict[str, Any], report: Report) -> str:
    lines = []
    for decided in report.files:
        lines.append(decided["file"])
        for name, value in decided.items():
            if name != "file" and value not in (None, [], {}):
                parts = value.items() if isinstance(value, dict) else ()
                first, *rest = [f"{key}: {_shown(part)}" for key, part in parts] or [_shown(value)]
                lines += [f"  {name.replace('_', ' '):<17}{first}", *(f"{'':19}{r}" for r in rest)]
    hours = summary["readings"] * summary["interval_s"] / 3600
    totals = {
        "meters": f"{summary['meters']:,}",
        "feeders": f"{summary['feeders']:,}",
        "readings": f"{summary['readings']:,}",
        "interval": format_duration(summary["interval_s"]),
        "first": summary["first"],
        "last": summary["last"],
        "total": f"{summary['total_kwh']:,.3f} kWh",
        "mean per meter": f"{summary['total_kwh'] / hours:,.3f} kW",
    }
    lines += ["", *(f"{name:<19}{value}" for name, value in totals.items())]
    if messages := report.messages():
        lines += ["", *messages]
    # A file's own text must not be able to drive the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return f"{value[0]} … {value[-1]} ({len(value):,})" if len(value) > 12 else ", ".join(value)
    return str(value)
