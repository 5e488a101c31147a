"""A settlement: a home's import and export over a billing period, released once.

A home sends one as JSON on `readings-json`. The `readings` topic takes many at once, as columns.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushmeter.errors import DecodeError
from hushmeter.ids import Ids, check_ids, decode_ids, encode_ids, hash_ids, partition_of
from hushmeter.limits import MAX_ID_BYTES, MAX_SCALE_W, MAX_TIME_S, MAX_WATTS, MIN_TIME_S
from hushmeter.tariff.model import MAX_BAND_CHARACTERS
from hushmeter.units import DAY_S, format_time
from hushmeter.wire.messages import Int64s, decode_json

MAGIC = b"HMS\x01"
# Terms added within a period can bring bands of their own.
MAX_SETTLED_BANDS = 96
MAX_SETTLEMENT_BYTES = 65_536

_COLUMN_BYTES = 900_000
_LONGEST_PERIOD_S = 32 * DAY_S
_Whole = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]
_Band = Annotated[str, msgspec.Meta(max_length=MAX_BAND_CHARACTERS)]
_Check = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]


class BandSums(msgspec.Struct, omit_defaults=True, kw_only=True, gc=False):
    """One band of a settlement. Energy in kWh is a sum of watts × interval_s / 3,600,000."""

    # Left out where the home has no tariff, and gives only its totals.
    band: _Band = ""
    import_watts: _Whole
    export_watts: _Whole


class Settlement(msgspec.Struct, omit_defaults=True, kw_only=True):
    """One home's settlement: a record of the `readings-json` topic."""

    type: Literal["settlement"]
    meter: str
    # The sums hold every reading that the meter made from `start` up to `end`.
    start: str
    end: str
    interval_s: _Whole
    readings: _Whole
    # Of the Laplace noise on each sum; 0 if they are exact.
    noise_scale_w: _Whole
    sums: list[BandSums]
    # See `band_check`. Without it, the bands' names are taken on trust.
    band_check: _Check | None = None
    # Of `readings`: those whose energy is right in all but was spread over a gap in the samples,
    # and those whose energy is itself a guess.
    readings_spread: _Whole = 0
    readings_doubted: _Whole = 0


class _Type(msgspec.Struct):
    type: Any = None


class _SettlementColumns(msgspec.Struct, array_like=True, omit_defaults=True):
    interval_s: int
    start_s: int
    end_s: int
    bands: tuple[_Band, ...]
    band_check: _Check | None
    id_bytes: Annotated[int, msgspec.Meta(ge=1, le=MAX_ID_BYTES)]
    meters: bytes
    # Little-endian 64-bit rows: readings, scales, each band's import, then each band's export.
    numbers: bytes
    # Two more such rows, if any reading was guessed.
    guesses: bytes | None = None


@dataclass(frozen=True)
class Settlements:
    """The settlements of many meters for one span of one period, as columns."""

    interval_s: int
    start_s: int
    end_s: int
    # One empty name stands for totals.
    bands: tuple[str, ...]
    band_check: int | None
    meters: Ids
    readings: Int64s
    scale_w: Int64s
    # Σ watts, with a row for each band and a column for each meter. Export counts as positive.
    import_watts: Int64s
    export_watts: Int64s
    # A row of the readings that were spread, and one of those that are doubted.
    guesses: Int64s | None = None

    def __len__(self) -> int:
        return len(self.meters)

    def take(self, columns: NDArray[np.intp] | NDArray[np.bool_] | slice) -> "Settlements":
        """Those of the chosen meters."""
        arrays = {k: v[..., columns] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def messages(self) -> list[Settlement]:
        """Each meter's message, for `msgspec.json.encode`."""
        start, end = format_time(self.start_s), format_time(self.end_s)
        guesses = np.zeros((2, len(self)), np.int64) if self.guesses is None else self.guesses
        numbers = (self.readings, self.scale_w, *guesses, self.import_watts.T, self.export_watts.T)
        return [
            Settlement(
                type="settlement",
                meter=meter,
                start=start,
                end=end,
                interval_s=self.interval_s,
                readings=readings,
                noise_scale_w=scale_w,
                sums=[
                    BandSums(band=band, import_watts=imported, export_watts=exported)
                    for band, imported, exported in zip(self.bands, *sums, strict=True)
                ],
                band_check=self.band_check,
                readings_spread=spread,
                readings_doubted=doubted,
            )
            for meter, readings, scale_w, spread, doubted, *sums in zip(
                decode_ids(self.meters), *(column.tolist() for column in numbers), strict=True
            )
        ]

    def records(self, partitions: int) -> Iterator[tuple[int, bytes]]:
        """Records for the `readings` topic, each after the partition that owns its meters."""
        owners = partition_of(hash_ids(self.meters), partitions)
        size = _COLUMN_BYTES // (self.meters.itemsize + 16 * (2 + len(self.bands)))
        for partition in np.unique(owners).tolist():
            columns = np.flatnonzero(owners == partition)
            for start in range(0, len(columns), size):
                yield partition, self.take(columns[start : start + size])._encode()

    @classmethod
    def decode(cls, data: bytes) -> "Settlements":
        """The checked settlements in a record that starts with `MAGIC`."""
        try:
            record = msgspec.msgpack.decode(data[len(MAGIC) :], type=_SettlementColumns)
            meters = np.frombuffer(record.meters, f"S{record.id_bytes}")
            shape = (4 + 2 * len(record.bands), len(meters))
            guesses = record.guesses or bytes(16 * len(meters))
            numbers = np.frombuffer(record.numbers + guesses, "<i8").reshape(shape)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise DecodeError("bad_record", f"the settlements cannot be read: {error}") from None
        if not len(meters):
            raise DecodeError("bad_record", "the record holds no settlement")
        check_ids(meters, "meter")
        settlements = cls._of(msgspec.structs.astuple(record)[:5], meters, numbers)
        _check_span(*msgspec.structs.astuple(record)[:4])
        if settlements._impossible().any():
            raise _IMPOSSIBLE.with_traceback(None)
        return settlements

    @classmethod
    def _of(cls, span: tuple[Any, ...], meters: Ids, numbers: Int64s) -> "Settlements":
        interval_s, start_s, end_s, bands, check = span
        readings, scale_w, (imports, exports) = numbers[0], numbers[1], np.split(numbers[2:-2], 2)
        guesses = numbers[-2:] if numbers[-2:].any() else None
        columns = (meters, readings, scale_w, imports, exports, guesses)
        return cls(interval_s, start_s, end_s, bands, check, *columns)

    def _encode(self) -> bytes:
        numbers = np.vstack([self.readings, self.scale_w, self.import_watts, self.export_watts])
        record = _SettlementColumns(
            *(self.interval_s, self.start_s, self.end_s, self.bands, self.band_check),
            self.meters.itemsize,
            self.meters.tobytes(),
            numbers.astype("<i8").tobytes(),
            None if self.guesses is None else self.guesses.astype("<i8").tobytes(),
        )
        return MAGIC + msgspec.msgpack.encode(record)

    def _impossible(self) -> NDArray[np.bool_]:
        steps = (self.end_s - self.start_s) // self.interval_s
        sums = np.vstack([self.import_watts, self.export_watts])
        lowest = np.where(self.scale_w == 0, 0, -MAX_WATTS)
        impossible = np.asarray(((sums < lowest) | (sums > MAX_WATTS * steps)).any(axis=0))
        impossible |= (self.readings < 1) | (self.readings > steps)
        if self.guesses is not None:
            impossible |= ((self.guesses < 0) | (self.guesses > self.readings)).any(axis=0)
        return impossible | (self.scale_w < 0) | (self.scale_w > MAX_SCALE_W)


_IMPOSSIBLE = DecodeError(
    "bad_field",
    "a settlement needs from one reading to one for each interval, a noise scale from 0 to "
    f"{MAX_SCALE_W:,} W, and sums and guesses that its readings could have",
)


def band_check(bands: Sequence[str], band_of_step: NDArray[np.integer[Any]]) -> int:
    """A checksum of the band of each interval, to tell whether a home has the utility's tariff."""
    codes = np.array([zlib.crc32(band.encode()) for band in bands], "<u4")
    return zlib.crc32(codes[band_of_step].tobytes())


def is_settlement(value: bytes) -> bool:
    """Whether a record of `readings-json` says that it is a settlement."""
    try:
        return b"settlement" in value and decode_json(value, _Type).type == "settlement"
    except DecodeError:
        return False


def decode_settlements(
    values: Sequence[bytes], interval_s: int
) -> tuple[list[Settlements], dict[int, DecodeError]]:
    """The usable settlements among JSON `values`, and why each other index is not.

    Those of one meter keep their order.
    """
    errors: dict[int, DecodeError] = {}
    repeats: Counter[str] = Counter()
    groups: defaultdict[tuple[int, tuple[Any, ...]], dict[int, Settlement]] = defaultdict(dict)
    for index, value in enumerate(values):
        try:
            message, span = _decode_message(value, interval_s)
        except DecodeError as error:
            errors[index] = error.with_traceback(None)
        else:
            groups[repeats[message.meter], span][index] = message
            repeats[message.meter] += 1
    decoded = []
    for (_, span), group in sorted(groups.items(), key=lambda item: item[0][0]):
        meters = encode_ids([message.meter for message in group.values()])
        numbers = np.array(list(map(_numbers, group.values())), np.int64).T
        settlements = Settlements._of(span, meters, numbers)
        impossible = settlements._impossible()
        errors |= dict.fromkeys(np.array(list(group))[impossible].tolist(), _IMPOSSIBLE)
        if not impossible.all():
            decoded.append(settlements.take(~impossible))
    return decoded, dict(sorted(errors.items()))


def _decode_message(value: bytes, interval_s: int) -> tuple[Settlement, tuple[Any, ...]]:
    if len(value) > MAX_SETTLEMENT_BYTES:
        raise DecodeError("too_large", f"a settlement is at most {MAX_SETTLEMENT_BYTES:,} bytes")
    message = decode_json(value, Settlement)
    meter = message.meter
    # Short, printable ASCII needs no second look.
    if not (0 < len(meter) <= MAX_ID_BYTES and meter.isascii() and meter.isprintable()):
        encode_ids([meter])
    if message.interval_s != interval_s:
        raise DecodeError(
            "wrong_interval",
            f"the settlement's interval is {message.interval_s} s, and the deployment's "
            f"{interval_s} s",
        )
    bands = tuple(sums.band for sums in message.sums)
    span = (interval_s, _time_s(message.start), _time_s(message.end), bands)
    _check_span(*span)
    return message, (*span, message.band_check)


def _numbers(message: Settlement) -> list[int]:
    imports = (sums.import_watts for sums in message.sums)
    exports = (sums.export_watts for sums in message.sums)
    guesses = (message.readings_spread, message.readings_doubted)
    return [message.readings, message.noise_scale_w, *imports, *exports, *guesses]


def _time_s(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or moment.microsecond:
        raise DecodeError("bad_time", f"{text[:40]!r} is not a time like 2024-05-01T00:00:00Z")
    return int(moment.timestamp())


def _check_span(interval_s: int, start_s: int, end_s: int, bands: tuple[str, ...]) -> None:
    if not MIN_TIME_S <= start_s < end_s <= min(start_s + _LONGEST_PERIOD_S, MAX_TIME_S):
        raise DecodeError("bad_time", "a settlement spans up to a month of the years 2000 to 2099")
    if interval_s < 1 or start_s % interval_s or end_s % interval_s:
        raise DecodeError("off_grid", "a settlement must start and end where an interval does")
    if not 1 <= len(set(bands)) == len(bands) <= MAX_SETTLED_BANDS:
        raise DecodeError("bad_field", f"a settlement has 1 to {MAX_SETTLED_BANDS} distinct bands")
