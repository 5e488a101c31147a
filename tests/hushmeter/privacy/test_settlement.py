import json
from decimal import Decimal

import msgspec
import numpy as np
import pytest

from hushmeter import InputError, Privacy
from hushmeter.ids import encode_ids
from hushmeter.privacy.mechanism import Mechanism, simulation_key
from hushmeter.privacy.settlement import Settle, SettlementSums, guarantee
from hushmeter.tariff import Tariff
from hushmeter.units import parse_time_s
from hushmeter.wire.settlement import Settlements, decode_settlements, is_settlement

KEY = simulation_key(1)
HOUR_S = 3600
MAY, JUNE, JULY = (parse_time_s(f"2024-0{month}-01") // HOUR_S for month in (5, 6, 7))
# Monday is cheap.
TARIFF = Tariff(
    bands=("cheap", "dear"),
    prices_per_kwh=(Decimal(1), Decimal(2)),
    weekly_starts_s=(0, 86_400),
    weekly_bands=(0, 1),
)
METERS = encode_ids(["a", "b", "c"])


def test_each_period_is_released_once_by_band_and_sign_across_restarts():
    rng = np.random.default_rng(0)
    watts = rng.integers(-9_000_000, 10_000_000, (JULY - MAY - 100, 3), dtype=np.int32)
    present = rng.random(watts.shape) < [1, 0.9, 0]
    saved, released = None, []
    for row in range(0, len(watts), 100):
        sums = SettlementSums(METERS, HOUR_S, tariff=TARIFF, saved=saved)
        rows = slice(max(row - 30, 0), row + 100)
        sums.add(MAY + rows.start, watts[rows], present[rows])
        released += sums.release(KEY, 0, (MAY + min(rows.stop, len(watts))) * HOUR_S)
        saved = sums.save()
    assert len(released) == 1
    released += sums.release(KEY, 0, (JULY - 100) * HOUR_S, partial=True)
    sums.add(JULY - 100, watts[:50])
    assert not sums.release(KEY, 0, JULY * HOUR_S)

    for settled, start, end in zip(released, (MAY, JUNE), (JUNE, JULY - 100), strict=True):
        assert (settled.start_s, settled.end_s) == (start * HOUR_S, end * HOUR_S)
        assert settled.meters.tolist() == [b"a", b"b"]
        rows = np.s_[start - MAY : end - MAY, :2]
        assert (settled.readings == present[rows].sum(axis=0)).all()
        bands = TARIFF.band_of(np.arange(start, end) * HOUR_S, "UTC")
        for row, name in enumerate(settled.bands):
            own = (watts * present)[rows][bands == TARIFF.bands.index(name)]
            assert (settled.import_watts[row] == own.clip(min=0).sum(axis=0)).all()
            assert (settled.export_watts[row] == -own.clip(max=0).sum(axis=0)).all()


def test_noise_repeats_with_the_key_and_is_unrelated_between_sums_and_to_readings():
    meters = encode_ids([str(number) for number in range(4000)])

    def noise(watts):
        sums = SettlementSums(meters, HOUR_S, tariff=TARIFF)
        sums.add(MAY, np.full((1, len(meters)), watts))
        (settled,) = sums.release(KEY, 5000, JUNE * HOUR_S)
        return np.vstack([settled.import_watts, settled.export_watts])

    assert (noise(0) == noise(0)).all()
    zeros = np.zeros((1, len(meters)), int)
    reading = Mechanism(KEY, meters, 5000, HOUR_S).privatise([MAY * HOUR_S], zeros)
    draws = np.vstack([noise(0), noise(1)[0], reading])
    # Five standard errors, which 21 checks pass but for once in 80,000 seeds.
    assert np.abs(np.corrcoef(draws) - np.eye(6)).max() < 5 / np.sqrt(4000)
    assert np.abs(draws).mean(axis=1) == pytest.approx(5000, rel=5 / np.sqrt(4000))


def test_sums_saved_under_other_settings_are_refused():
    saved = SettlementSums(METERS, HOUR_S, "Europe/London", 15).save()
    with pytest.raises(InputError, match="Europe/London and billing day 15"):
        SettlementSums(METERS, HOUR_S, saved=saved)


def test_the_choice_of_mode_and_its_guarantee():
    privacy = Privacy(0.5, 2)
    assert Settle.parse("exact").scale_w(privacy) == 0
    assert Settle.parse("0.05").scale_w(privacy) == 40_000
    assert "0.5 + 0.05 = 0.55" in guarantee(privacy, Settle(0.05))
    assert "same totals" in guarantee(privacy, Settle())
    for bad in ("0", "-1", "nan", "inf", "yes", True):
        with pytest.raises(InputError, match="exact"):
            Settle.parse(bad)
    with pytest.raises(InputError, match=r"at least 0\.004"):
        Settle(0.001).scale_w(privacy)


@pytest.fixture
def settled():
    sums = SettlementSums(METERS, HOUR_S, tariff=TARIFF)
    sums.add(MAY, np.tile([100, -20, 7], (JUNE - MAY, 1)))
    return sums.release(KEY, [0, 0, 900], JUNE * HOUR_S)[0]


def test_json_and_columns_carry_the_same(settled):
    values = list(map(msgspec.json.encode, settled.messages()))
    assert all(map(is_settlement, values))
    assert not is_settlement(b'{"meter": "settlement"}')
    (decoded,), errors = decode_settlements(values, HOUR_S)
    carried = [Settlements.decode(value).messages() for _, value in decoded.records(4)]
    assert not errors
    assert sorted((m for part in carried for m in part), key=repr) == settled.messages()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"meter": "a\n"}, "bad_id"),
        ({"start": "2024-05-01T00:00:00"}, "bad_time"),
        ({"end": "2024-07-01T00:00:00Z"}, "bad_time"),
        ({"start": "2024-05-01T00:30:00Z"}, "off_grid"),
        ({"interval_s": 300}, "wrong_interval"),
        ({"readings": 745}, "bad_field"),
        ({"sums": []}, "bad_field"),
        ({"sums": [{"import_watts": -1, "export_watts": 0}]}, "bad_field"),
        ({"sums": [{"import_watts": 2**70, "export_watts": 0}]}, "bad_field"),
    ],
)
def test_a_bad_settlement_is_refused_alone(settled, change, reason):
    good = msgspec.to_builtins(settled.messages()[0])
    values = [json.dumps(message).encode() for message in (good | change, good)]
    (decoded,), errors = decode_settlements(values, HOUR_S)
    assert ({row: error.reason for row, error in errors.items()}, len(decoded)) == ({0: reason}, 1)
