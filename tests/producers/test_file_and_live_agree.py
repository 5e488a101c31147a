"""One table of cases for registers and power, which the file reader and the live meter share."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest

from hushmeter.errors import InputError
from producers.files.options import ReadOptions
from producers.files.reader import read_files
from producers.live.inputs.lines import LineParser
from producers.live.means import IntervalMeans

T, HOUR_S = 1_704_067_200, 3600
FORMS = {"register": "kWh", "power": "W", "energy": "Wh"}


def from_file(tmp_path, form, samples):
    """The import and export in kWh, and whether they are doubted."""
    rows = (f"{T + hour * HOUR_S},{value}" for hour, value in samples)
    (path := tmp_path / "home.csv").write_text("\n".join([f"time,{FORMS[form]}", *rows]))
    options = ReadOptions(cumulative={"register": True, "energy": False}.get(form), stamp="start")
    try:
        recording, report = read_files([path], options, HOUR_S)
    except InputError:
        return (np.nan, np.nan), True
    return flows_kwh(recording.watts), bool(report.warnings)


def from_meter(_, form, samples):
    # An hour's energy in Wh is its mean power in W, which is how the meter takes it.
    parser = LineParser(ZoneInfo("UTC"), "kWh" if form == "register" else "W")
    span_s = None if form == "register" else HOUR_S
    means = IntervalMeans(parser, HOUR_S, HOUR_S, register=form == "register", span_s=span_s)
    lines = (f"{T + hour * HOUR_S},{value}".encode() for hour, value in samples)
    given = [mean for line in lines for mean in means.take([line], T + 10**8)] + means.finish()
    is_doubted = any(guess.is_doubted for guess in means.take_guesses())
    return flows_kwh(np.array([watts for _, watts in given])), is_doubted


def flows_kwh(watts):
    return watts[watts > 0].sum() / 1000, -watts[watts < 0].sum() / 1000


def hourly(values):
    return list(enumerate(values))


def steady(first, hours, step=0.5):
    return [first + step * hour for hour in range(hours)]


WEEK_LATER = [(172 + n, kwh) for n, kwh in enumerate([4086, *steady(1086.5, 4)])]
# Each is its form, its samples, its import and export in kWh, and whether it is to be doubted.
CASES = {
    "steady": ("register", hourly(steady(1000, 25)), 12, 0, False),
    "a gap": ("register", [*hourly(steady(1000, 5)), (100, 1050), (101, 1050.5)], 50.5, 0, False),
    "misread after a gap": ("register", hourly(steady(1000, 5)) + WEEK_LATER, 88, 0, False),
    "misread high": ("register", hourly([1000, 1000.5, 9001, 1001.5, 1002]), 2, 0, False),
    "misread as zero": ("register", hourly([1000, 1000.5, 0, 0, 1002, 1002.5]), 2.5, 0, False),
    "misread last": ("register", hourly([*steady(1000, 5), 9002.5]), 2, 0, True),
    "replaced": ("register", hourly(steady(1000, 5) + steady(300, 5)), 4, 0, True),
    "reset": ("register", hourly(steady(1000, 5) + steady(0, 5)), 4, 0, True),
    "daily counter": ("register", hourly([0, *steady(1, 24, 1) * 3]), 72, 0, True),
    "sign changes": ("register", hourly(steady(170, 6) + steady(-173, 5, -0.5)), 5, 0, False),
    "net": (
        "register",
        hourly(steady(470, 5) + steady(471, 4, -1) + steady(469, 3, 1)),
        5,
        4,
        False,
    ),
    "net through zero": ("register", hourly([*steady(8, 12, -1), -2.5, -2]), 1, 11, False),
    "power": ("power", hourly([400, 900, -1200, 300]), 1.6, 1.2, False),
    "power with a gap": ("power", [*hourly([400, 900] * 4), (12, 700)], 5.9, 0, False),
    "power unsigned": ("power", hourly([400, 900] * 6 + [65_236] * 2), 138.272, 0, True),
    "power unsigned throughout": ("power", hourly([65_236, 65_230] * 2), 260.932, 0, True),
}


@pytest.mark.parametrize("reader", [from_file, from_meter])
@pytest.mark.parametrize("case", CASES)
def test_case(tmp_path, reader, case):
    form, samples, *expected_kwh, is_doubted = CASES[case]
    kwh, doubts = reader(tmp_path, form, samples)
    assert (kwh, doubts) == (pytest.approx(expected_kwh, abs=0.01), is_doubted)


@pytest.mark.parametrize("reader", [from_file, from_meter])
@pytest.mark.parametrize("form", FORMS)
def test_a_spoiled_series_gives_its_total_or_is_doubted(tmp_path, reader, form):
    undoubted = 0
    for seed in range(150):
        random, hours = np.random.default_rng(seed), np.arange(120)
        watts = np.rint(random.gamma(2, 300, len(hours)) + 50)
        values = watts.copy()
        if form == "register":
            values = random.integers(2000, 90_000) + (watts.cumsum() - watts) / 1000
            if random.random() < 0.3:
                reset = random.integers(1, len(hours))
                values[reset:] -= values[reset] - random.random() * watts[reset - 1] / 1000
        kept = np.ones(len(hours), bool)
        for gap in random.integers(1, len(hours) - 30, random.integers(3)):
            kept[gap : gap + random.integers(1, 28)] = False
        if random.random() < 0.6:
            at, factors = random.choice(hours[kept]), [0, 0.1, 10, -1]
            is_count = form == "register"
            values[at] = values[at] * random.choice(factors) if is_count else values[at] + 65_536
        true_kwh = (watts[:-1] if form == "register" else watts[kept]).sum() / 1000
        samples = zip(hours[kept].tolist(), values[kept].round(3).tolist(), strict=True)
        (used_kwh, sent_kwh), is_doubted = reader(tmp_path, form, list(samples))
        assert is_doubted or used_kwh - sent_kwh == pytest.approx(true_kwh, abs=0.05), seed
        undoubted += not is_doubted
    # Doubting everything would pass the test above.
    assert undoubted >= 35
