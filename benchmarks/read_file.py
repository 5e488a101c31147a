"""How fast `hushmeter inspect` reads large files, and in how much memory.

    python benchmarks/read_file.py [--rows 10000000] [--shape fleet|by-time|one-meter]

Writes a file of a tenth of the rows and one of all of them, reads each in a fresh process, and
checks the count and the total. Times include the start of Python.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

SHAPES = {
    "fleet": "1,000 meters, one after another, ISO times",
    "by-time": "1,000 meters in order of time, day-first local times, decimal commas",
    "one-meter": "one meter, every 10 s, so that no two times are alike",
}
START_S = 1_514_764_800


def write_file(path: Path, rows: int, shape: str) -> float:
    """Write the file and return its energy in kWh."""
    import numpy as np
    import polars as pl

    meters, interval_s = (1, 10) if shape == "one-meter" else (1000, 300)
    local = shape == "by-time"
    random, total_w = np.random.default_rng(0), 0
    with path.open("wb") as file:
        for first in range(0, rows, 1_000_000):
            row = np.arange(first, min(first + 1_000_000, rows))
            meter, step = divmod(row, meters)[::-1] if local else divmod(row, rows // meters)
            watts = random.integers(0, 4000, len(row))
            total_w += int(watts.sum())
            times = pl.from_epoch(pl.Series(START_S + step * interval_s))
            pl.DataFrame(
                {
                    "meter": "M" + pl.Series(meter).cast(pl.String).str.zfill(6),
                    "time": times.dt.strftime("%d/%m/%Y %H:%M" if local else "%FT%TZ"),
                    "kW": watts / 1000,
                }
            ).write_csv(
                file, include_header=not first, separator=";" if local else ",", decimal_comma=local
            )
    return total_w * interval_s / 3.6e6


def measure(path: Path, rows: int, shape: str) -> None:
    # In a process of its own: a child's peak memory starts from that of its parent.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        kwh = pool.submit(write_file, path, rows, shape).result()
    flags = ["--day-first", "--timezone", "Europe/Paris"] if shape == "by-time" else []
    command = [sys.executable, "-m", "hushmeter_cli", "inspect", str(path), "--json", *flags]
    started_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    wall_s, cpu_s = time.perf_counter() - started_s, usage.ru_utime + usage.ru_stime
    shown = json.loads(output) if status == 0 else sys.exit("inspect failed")
    if shown["readings"] != rows or abs(shown["total_kwh"] - kwh) > 1e-3:
        sys.exit(f"wrong: {shown['readings']} readings, {shown['total_kwh']} kWh, not {kwh}")
    print(
        f"{shape:<10}{rows:>12,} rows {path.stat().st_size / 1e6:6.0f} MB file {wall_s:6.1f} s "
        f"{cpu_s:6.1f} CPU s {rows / wall_s / 1e6:5.2f} M rows/s "
        f"{usage.ru_maxrss * 1024 / 1e6:6.0f} MB peak"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000, help="a multiple of 20,000")
    parser.add_argument("--shape", choices=SHAPES, action="append", help=str(SHAPES))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for shape in args.shape or SHAPES:
            for rows in (args.rows // 10, args.rows):
                measure(Path(folder) / "readings.csv", rows, shape)


if __name__ == "__main__":
    main()
