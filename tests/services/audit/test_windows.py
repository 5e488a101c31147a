import numpy as np
import polars as pl
import pytest

from hushmeter.ids import FLEET
from hushmeter.units import DAY_S
from hushmeter.wire.messages import Windows
from services.audit import findings, windows
from services.audit.findings import Findings

TIMES_S = 1_501_545_600 + np.arange(20) * (DAY_S // 2)


@pytest.fixture
def check(tmp_path, monkeypatch):
    """A check that has one reading of 7 W for each time, and can hold only a few rows."""
    monkeypatch.setattr(windows, "ROWS_IN_MEMORY", 16)
    check = windows.WindowCheck(tmp_path)
    sums = {"readings": 1, "watts": 7, "scale_squares_w2": 100}
    readings = pl.DataFrame({"offset": range(20), "feeder": "f", "time_s": TIMES_S, **sums})
    check.add_readings(readings.cast(dict.fromkeys(sums, pl.Int64)), counted_offset=19)
    return check


def publish(check, times_s, watts=7, revision=1):
    numbers = [np.full(len(times_s), value) for value in (revision, 1, watts, 100, 10, 0)]
    for feeder in ("f", FLEET):
        check.add_published(Windows([feeder] * len(times_s), times_s, *numbers))


def compare(check, open_windows=0, from_s=0):
    found = Findings()
    check.compare(found, open_windows, from_s)
    return found


def test_the_highest_revision_stands_and_uncounted_windows_wait(check):
    publish(check, TIMES_S[:19], revision=2)
    publish(check, TIMES_S[:5], watts=6)
    assert compare(check) == Findings(windows=38, windows_in_flight=2)


def test_only_as_many_windows_as_are_open_may_be_unpublished(check):
    publish(check, np.delete(TIMES_S[:19], [2, 18]))
    assert compare(check, open_windows=4).differences == []
    lost = compare(check, open_windows=2).differences
    assert [(d["feeder"], d["time"]) for d in lost] == [
        (feeder, "2017-08-02T00:00:00Z") for feeder in (FLEET, "f")
    ]
    assert compare(check, open_windows=2, from_s=TIMES_S[3]).differences == []


def test_a_flood_of_differences_is_counted_and_not_listed(check, monkeypatch):
    monkeypatch.setattr(findings, "MAX_LISTED", 5)
    publish(check, TIMES_S[:19], watts=8)
    found = compare(check)
    assert (len(found.differences), found.differences_unlisted) == (5, 33)
