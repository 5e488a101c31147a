"""The demand estimate against the truth, on real homes with fresh noise for each seed."""

import argparse
from pathlib import Path

import numpy as np

from hushmeter.estimate.kalman import DemandFilter
from hushmeter.estimate.peak import BAND_SDS, peak_with_interval
from hushmeter.privacy.mechanism import Mechanism, Privacy, simulation_key
from hushmeter.units import DAY_S
from producers.files.options import ReadOptions
from producers.files.reader import read_files

_SWISS = ReadOptions(unit="kWh", start="2018-10-29", column_interval_s=900)
# Files, how to read them, and the days that are left out of the scores.
DATA = {
    "London": (["london/300_homes_2013-01.csv"], ReadOptions(), 7),
    "London, time of use": (["london/time_of_use_homes_2013-01.csv"], ReadOptions(), 7),
    "Swiss": (["swiss/537_homes_week44.csv", "swiss/537_homes_week45.csv"], _SWISS, 0),
}


def scores(folder: Path, name: str, seeds: int) -> dict[str, np.ndarray]:
    """Each score for each seed."""
    files, options, skipped_days = DATA[name]
    recording, _ = read_files([folder / file for file in files], options)
    interval_s, scale_w = recording.interval_s, Privacy().scale_w
    steps, rows = np.unique(recording.steps, return_inverse=True)
    homes_w = np.zeros((len(steps), len(recording.meters)), np.int64)
    present = np.zeros(homes_w.shape, bool)
    homes_w[rows, recording.meter_index], present[rows, recording.meter_index] = recording.watts, 1
    time_s, true_w = steps * interval_s, homes_w.sum(axis=1, keepdims=True)
    mechanisms = (
        Mechanism(simulation_key(seed), recording.meters, scale_w, interval_s)
        for seed in range(seeds)
    )
    raw_w = np.stack([(m.privatise(time_s, homes_w) * present).sum(axis=1) for m in mechanisms], 1)
    meters = np.repeat(present.sum(axis=1, keepdims=True), seeds, axis=1)

    def estimate(watts: np.ndarray):
        demand, expected = DemandFilter(interval_s), np.maximum.accumulate(meters).astype(float)
        states = np.zeros(seeds, demand.state)
        return demand.update(states, time_s, watts, meters, meters * scale_w**2, expected)

    day = DAY_S // interval_s
    found, scored = estimate(raw_w), slice(skipped_days * day, None)
    true_days, raw_days, days, sd_days = (
        column[scored].reshape(-1, day, column.shape[1]) for column in (true_w, raw_w, *found)
    )
    peaks = np.array(
        [
            [
                peak_with_interval(watts, BAND_SDS * sd_w)
                for watts, sd_w in zip(w.T, sd.T, strict=True)
            ]
            for w, sd in zip(days, sd_days, strict=True)
        ]
    )
    true_peaks = true_days.max(axis=1)

    step_w = 5 * scale_w * np.sqrt(2 * meters.max())
    at = np.random.default_rng(0).integers(7 * day, len(steps) - 3, seeds)
    stepped = estimate(raw_w + np.rint(step_w * (np.arange(len(steps))[:, None] >= at)).astype(int))
    error_w = (found.watts - true_w)[scored]
    return {
        "Raw RMS error, kW": _rms((raw_w - true_w)[scored]) / 1000,
        "Estimate's, as a share of that": _rms(error_w) / _rms((raw_w - true_w)[scored]),
        "Band holds the truth, %": 100 * (abs(error_w) <= BAND_SDS * found.sd_w[scored]).mean(0),
        "Raw peak's RMS error, kW": _rms(raw_days.max(axis=1) - true_peaks) / 1000,
        "Peak's RMS error, kW": _rms(peaks[..., 0] - true_peaks) / 1000,
        "Peak's interval holds, %": 100
        * ((peaks[..., 1] <= true_peaks) & (true_peaks <= peaks[..., 2])).mean(axis=0),
        "Share of a 5σ step in its third window": (
            (stepped.watts - found.watts)[at + 2, np.arange(seeds)] / step_w
        ),
    }


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors.astype(float) ** 2).mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds london/ and swiss/")
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    results = {name: scores(args.folder, name, args.seeds) for name in DATA}
    print("| Mean (least to most) |", " | ".join(results), "|")
    print("|---" * (len(results) + 1) + "|")
    for score in results["London"]:
        columns = [result[score] for result in results.values()]
        cells = (f"{c.mean():.3g} ({c.min():.3g} to {c.max():.3g})" for c in columns)
        print(f"| {score} | {' | '.join(cells)} |")
    peak, band = (results["London"][k] for k in ("Peak's RMS error, kW", "Band holds the truth, %"))
    print(f"\nLondon seeds with a peak error above 15 kW: {(peak > 15).sum()}")
    print(f"London seeds with a band outside 92% to 98%: {(abs(band - 95) > 3).sum()}")


if __name__ == "__main__":
    main()
