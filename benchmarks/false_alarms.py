"""False alarms in healthy months, and delays after a fault, from the monitor's own detectors."""

import argparse
import math
from collections.abc import Callable

import numpy as np

from hushmeter.units import DAY_S, parse_duration_s
from services.monitor.analysis.detectors import STATE, ErrorDetectors

# Each fleet as {noise scale in W: meters}; ε = ln 2 is 1,443 W.
FLEETS = {
    "10 meters": {1443: 10},
    "300 meters": {1443: 300},
    "300 meters, ε of 0.1, ln 2 and 2 (10, 200, 90)": {10_000: 10, 1443: 200, 500: 90},
    "300 meters, one with ε = 0.02": {50_000: 1, 1443: 299},
}
KINDS = ("error_excursion", "error_drift", "noise_mismatch")
# Each fault turns noise and its standard deviation into an error.
FAULTS: dict[str, tuple[str, Callable[[np.ndarray, float], np.ndarray]]] = {
    "7σ": ("error_excursion", lambda noise, sd: noise + 7 * sd),
    "0.5σ": ("error_drift", lambda noise, sd: noise + 0.5 * sd),
    "2σ": ("error_drift", lambda noise, sd: noise + 2 * sd),
    "noise halved": ("noise_mismatch", lambda noise, sd: noise / 2),
    "noise doubled": ("noise_mismatch", lambda noise, sd: noise * 2),
}
_BLOCK_STEPS = 16


class Feeders:
    """Many feeders of one fleet, side by side."""

    def __init__(self, fleet: dict[int, int], count: int, args: argparse.Namespace) -> None:
        self._fleet, self._rng = fleet, np.random.default_rng(args.seed)
        self._detectors = ErrorDetectors(args.budget, args.interval_s)
        self._states = np.zeros(count, STATE)
        self._squares_w2 = sum(meters * scale_w**2 for scale_w, meters in fleet.items())
        self.sd_w = math.sqrt(2 * self._squares_w2)

    def run(self, steps: int, fault: Callable[[np.ndarray, float], np.ndarray] | None = None):
        """For each kind, the window in which each feeder first fired, and the value reported."""
        count = len(self._states)
        first = {kind: (np.full(count, np.inf), np.full(count, np.nan)) for kind in KINDS}
        for start in range(0, steps, _BLOCK_STEPS):
            shape = (min(_BLOCK_STEPS, steps - start), count)
            error_w = self._noise_w(shape)
            findings = self._detectors.update(
                self._states,
                np.ones(shape, bool),
                np.rint(fault(error_w, self.sd_w) if fault else error_w).astype(np.int64),
                np.full(shape, self._squares_w2),
                np.full(shape, max(self._fleet)),
                np.zeros(shape),
            )
            for kind, (active, value, _) in findings.items():
                when, reported = first[kind]
                new = np.flatnonzero(active.any(axis=0) & np.isinf(when))
                row = active[:, new].argmax(axis=0)
                when[new], reported[new] = start + row + 1, value[row, new]
        return first

    def _noise_w(self, shape: tuple[int, int]) -> np.ndarray:
        # A sum of discrete Laplace variables is exactly a difference of negative binomials.
        draw = self._rng.negative_binomial
        return sum(
            sign * draw(meters, -math.expm1(-1 / scale_w), shape)
            for scale_w, meters in self._fleet.items()
            for sign in (1, -1)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=2000)
    parser.add_argument("--budget", type=float, default=0.01)
    parser.add_argument("--interval", dest="interval_s", type=parse_duration_s, default=300)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    print("| Feeder |", " | ".join(f"`{kind}`" for kind in KINDS), "| Months with any |")
    print("|---" * 5 + "|")
    for name, fleet in FLEETS.items():
        first = Feeders(fleet, args.months, args).run(30 * DAY_S // args.interval_s)
        fired = np.array([np.isfinite(when) for when, _ in first.values()])
        either = fired.any(axis=0)
        counts = " | ".join(map(str, fired.sum(axis=1)))
        print(f"| {name} | {counts} | {either.sum()} ({either.mean():.2%}) |", flush=True)

    print("\n| Feeder |", " | ".join(FAULTS), "|")
    print("|---" * (len(FAULTS) + 1) + "|")
    for name, fleet in FLEETS.items():
        cells = []
        for kind, fault in FAULTS.values():
            feeders = Feeders(fleet, args.months, args)
            feeders.run(96)
            if kind == "error_excursion":
                cells.append(f"{np.isfinite(feeders.run(1, fault)[kind][0]).mean():.1%}")
                continue
            when, value = feeders.run(320, fault)[kind]
            median, slow = np.quantile(when, [0.5, 0.9], method="higher")
            size = np.nanmedian(value) / (feeders.sd_w if kind == "error_drift" else 1)
            cells.append(f"{median:.0f} / {slow:.0f} ({size:.2f})".replace("inf", "over 320"))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
