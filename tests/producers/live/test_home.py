import json
import sqlite3
from contextlib import closing
from zoneinfo import ZoneInfo

import pytest

from hushmeter import HushmeterError, InputError, Meter
from producers.live import spool as spool_module
from producers.live.home import Home
from producers.live.lines import LineParser
from producers.live.spool import Spool

T = 1_704_067_200


@pytest.fixture
def meter(tmp_path):
    return Meter("A", key_file=tmp_path / "key")


@pytest.fixture
def spool(tmp_path):
    with closing(Spool(tmp_path / "spool")) as spool:
        yield spool


@pytest.fixture
def start(meter, spool):
    return lambda **options: Home(meter, spool, LineParser(ZoneInfo("UTC")), 300, **options)


def lines(*samples):
    return [f"{T + seconds},{watts}".encode() for seconds, watts in samples]


def queued(spool):
    return [json.loads(message) for _, message in spool.unsent(100)]


def test_samples_are_weighted_by_time_and_a_gap_gives_no_reading(start, meter, spool):
    home = start()
    home.take(lines((0, 100), (240, 600), (1000.5, 70)), T + 1001)
    home.finish()
    assert queued(spool) == [meter.privatise(T, 200), meter.privatise(T + 900, 70)]


def test_an_interval_closes_on_its_last_regular_sample_or_after_silence(start, spool):
    home = start()
    home.take(lines(*((s, 5) for s in range(0, 240, 60))), T + 200)
    assert spool.waiting() == 0
    home.take(lines((240, 5), (310, 5)), T + 310)
    home.take([], T + 604)
    assert spool.waiting() == 1
    home.take([], T + 605)
    assert spool.waiting() == 2


def test_the_first_value_for_an_interval_stands_after_a_restart(start, meter, spool):
    for samples in ([(0, 100)], [(0, 100), (150, 900)]):
        home = start()
        home.take(lines(*samples), T)
        home.finish()
        assert queued(spool) == [meter.privatise(T, 100)]
        spool.mark_sent([T])


def test_bad_lines_are_counted_and_never_quoted(start, meter, spool, caplog):
    bad = [b"7319", b"x,7319", b"\xff,7319,1", *lines((0, "7319W"), (0, "nan"), (0, 7319e9))]
    bad += lines((10**6, 7319), (-(10**9), 7319))
    home = start()
    home.take([b"\xef\xbb\xbftime,watts\r", *bad, b"", b"2024-01-01 00:00;12,4\r"], T)
    home.finish()
    assert (home.skipped, queued(spool)) == (len(bad), [meter.privatise(T, 12)])
    assert "line 9" in caplog.text
    assert "7319" not in caplog.text


def test_a_header_in_another_unit_stops_it(start):
    with pytest.raises(InputError, match="watts"):
        start().take([b"time,kWh"], T)


def test_coarse_input_is_noticed_or_spread(start, meter, spool, caplog):
    home = start(input_interval_s=900)
    home.take(lines((0, 50)), T)
    home.finish()
    assert queued(spool) == [meter.privatise(T + seconds, 50) for seconds in (0, 300, 600)]
    start().take(lines((900, 1), (1800, 1), (2700, 1)), T)
    assert "--input-interval 15m" in caplog.text


@pytest.mark.parametrize(
    ("clocks", "step_s"),
    [("01:30 02:00 02:30 02:00 02:30 03:00", 1800), ("00:00 01:00 02:00 02:00 03:00", 3600)],
)
def test_local_times_through_the_repeated_hour(clocks, step_s):
    parser = LineParser(ZoneInfo("Europe/Paris"))
    times = [parser.parse(f"2023-10-29 {clock},1".encode(), T)[0] for clock in clocks.split()]
    assert times == [times[0] + n * step_s for n in range(len(times))]


def test_the_spool_forgets_only_what_is_old_and_sent(spool, monkeypatch):
    monkeypatch.setattr(spool_module, "KEPT_READINGS", 2)
    times = [T + 300 * n for n in range(5)]
    spool.add([(time, b"old") for time in times], 300)
    for time in times[1:]:
        spool.mark_sent([time])
    spool.add([(time, b"new") for time in times], 300)
    assert [message for _, message in spool.unsent(9)] == [b"old", b"new", b"old", b"old", b"old"]


def test_a_newer_or_damaged_spool_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "newer")) as database:
        database.execute("PRAGMA user_version = 2")
    (tmp_path / "damaged").write_text("not a database" * 20)
    for name, cause in (("newer", "upgrade"), ("damaged", "cannot use the spool")):
        with pytest.raises(HushmeterError, match=cause):
            Spool(tmp_path / name)
