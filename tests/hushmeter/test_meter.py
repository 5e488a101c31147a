import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pytest

from hushmeter import InputError, Meter, Privacy
from hushmeter.privacy.key_file import load_key
from hushmeter.wire.json_reading import decode_readings
from hushmeter.wire.settlement import decode_settlements

TIME, TIME_S = "2024-01-01T00:05:00Z", 1_704_067_500


@pytest.fixture
def key_file(tmp_path):
    return tmp_path / "state" / "meter.key"


def test_the_gateway_accepts_its_reading(key_file):
    reading = Meter("A17", key_file=key_file, feeder="north").privatise(TIME, 412)
    decoded, errors = decode_readings([json.dumps(reading).encode()], 300)
    assert not errors
    assert decoded.watts.tolist() == [reading.pop("watts")]
    assert reading == {
        "meter": "A17",
        "feeder": "north",
        "time": TIME,
        "noise_scale_w": 1443,
        "interval_s": 300,
    }


def test_noise_repeats_with_the_key_and_has_the_declared_scale(key_file, tmp_path):
    key_file.parent.mkdir()
    key_file.touch(0o600)
    key_file.write_text(f"hushmeter-key 1 {'5a' * 32}\n")

    def series(path):
        meter = Meter("A", key_file=path, privacy=Privacy(epsilon=2, adjacency_kw=1))
        return np.array([meter.privatise(TIME_S + 300 * n, 400)["watts"] for n in range(900)])

    noisy = series(key_file)
    assert (noisy == series(key_file)).all()
    assert (noisy != series(tmp_path / "other.key")).mean() > 0.9
    # |noise| has mean and deviation 500; five standard errors fail about once in a million keys.
    assert np.abs(noisy - 400).mean() == pytest.approx(500, abs=5 * 500 / 30)


def test_every_form_of_one_reading_gets_the_same_noise(key_file):
    meter = Meter("A", key_file=key_file)
    forms = [
        TIME_S,
        "2024-01-01T01:05+01:00",
        datetime.fromtimestamp(TIME_S, UTC),
        np.int64(TIME_S),
    ]
    assert all(meter.privatise(t, np.float32(412.2)) == meter.privatise(TIME, 412) for t in forms)


@pytest.mark.parametrize(
    ("time", "watts"),
    [
        ("2024-01-01T00:05:00", 731),
        (TIME_S + 1, 731),
        (731, TIME_S),
        (TIME, "731"),
        (TIME, 731e6),
        (TIME, 10**400),
        (TIME, float("nan")),
    ],
)
def test_bad_readings_are_refused_without_being_quoted(key_file, time, watts):
    with pytest.raises(InputError) as refused:
        Meter("A", key_file=key_file).privatise(time, watts)
    assert "731" not in str(refused.value)


def test_racing_first_uses_agree_on_one_private_key(key_file):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(load_key, [key_file] * 8))) == 1
    assert list(key_file.parent.iterdir()) == [key_file]
    assert key_file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("text", "mode", "cause"),
    [
        ("", 0o600, "damaged"),
        ("hushmeter-key 2 abc", 0o600, "upgrade"),
        (f"hushmeter-key 1 {'0' * 64}", 0o640, "chmod 600"),
    ],
)
def test_a_bad_key_file_is_refused_and_left_alone(tmp_path, text, mode, cause):
    path = tmp_path / "key"
    path.write_text(text)
    path.chmod(mode)
    with pytest.raises(InputError, match=cause):
        load_key(path)
    assert path.read_text() == text


def test_importing_it_loads_no_server_library():
    code = "import sys; from hushmeter import Meter, Privacy; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "hushmeter.meter" in loaded
    assert not loaded & {"faust", "redis", "kafka", "aiokafka", "scipy", "polars"}


def test_it_settles_each_period_once_and_carries_its_sums_over_a_restart(key_file):
    options = {"key_file": key_file, "settle": "exact", "timezone": "Europe/Paris"}
    options["settle_least"] = 2
    meter, restarted = Meter("A", **options), Meter("A", **options)
    meter.privatise("2024-01-31T23:50+01:00", 700)
    assert meter.settlements("2024-01-31T23:55+01:00") == []
    restarted.restore_sums(meter.save_sums())
    restarted.privatise("2024-01-31T23:55+01:00", -30)
    restarted.privatise("2024-02-01T00:00+01:00", 9)
    (settlement,) = restarted.settlements("2024-02-01T00:05+01:00")
    assert settlement["sums"] == [{"import_watts": 700, "export_watts": 30}]
    decoded, errors = decode_settlements([json.dumps(settlement).encode()], 300)
    assert (len(decoded), errors) == (1, {})
    assert restarted.settlements("2024-02-01T00:05+01:00") == []


def test_a_noisy_settlement_declares_its_scale_and_a_meter_must_be_asked_to_settle(key_file):
    meter = Meter("A", key_file=key_file, settle=0.1)
    meter.privatise(TIME, 700)
    assert meter.settlements(TIME_S + 300, partial=True)[0]["noise_scale_w"] == 10_000
    with pytest.raises(InputError, match="does not settle"):
        Meter("A", key_file=key_file).settlements(TIME)
