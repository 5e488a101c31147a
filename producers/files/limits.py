"""How much a read may take on. Each limit is checked before the memory for it is taken."""

from dataclasses import dataclass

from hushmeter.errors import InputError

MB = 1_000_000
# By default a file may grow so many times, within a floor and a ceiling. Meter data packs to a
# thirtieth at best, and a daily reading makes 288 of five minutes.
_UNPACKED_GROWTH, _UNPACKED_FLOOR_MB, _UNPACKED_CEILING_MB = 200, 250, 20_000
_READINGS_GROWTH, _READINGS_FLOOR, _READINGS_CEILING = 1000, 10_000_000, 500_000_000
_PIPE_MB = 2000


@dataclass(frozen=True)
class ReadLimits:
    """The limits on one read, a field for each flag. None lets a limit follow the file's size."""

    max_line_mb: int = 8
    max_columns: int = 200_000
    max_unpacked_mb: int | None = None
    max_readings: int | None = None

    def check_line(self, size: int) -> None:
        """Refuse a line, or a record of another format, of `size` bytes."""
        if size > self.max_line_mb * MB:
            raise _past(f"has a line longer than {self.max_line_mb:,} MB", "--max-line-mb")

    def check_columns(self, count: int) -> None:
        """Refuse a table of `count` columns."""
        if count > self.max_columns:
            raise _past(f"has more than {self.max_columns:,} columns", "--max-columns")

    def check_unpacked(self, size: int, packed_size: int) -> None:
        """Refuse `size` bytes that come out of `packed_size`."""
        grown_mb = _UNPACKED_GROWTH * packed_size // MB
        default_mb = min(max(grown_mb, _UNPACKED_FLOOR_MB), _UNPACKED_CEILING_MB)
        if size > (limit_mb := self.max_unpacked_mb or default_mb) * MB:
            raise _past(f"unpacks to more than {limit_mb:,} MB", "--max-unpacked-mb")

    def check_piped(self, size: int) -> None:
        """Refuse `size` bytes from a pipe, all of which must be held."""
        if size > (limit_mb := self.max_unpacked_mb or _PIPE_MB) * MB:
            raise _past(f"is a pipe of more than {limit_mb:,} MB", "--max-unpacked-mb")

    def check_readings(self, count: int, values: int) -> None:
        """Refuse `count` readings that are resampled from `values` in the files."""
        default = min(max(_READINGS_GROWTH * values, _READINGS_FLOOR), _READINGS_CEILING)
        if count > (limit := self.max_readings or default):
            fact = f"the files would give more than {limit:,} readings at this --interval"
            raise _past(fact, "--max-readings")


def _past(fact: str, flag: str) -> InputError:
    return InputError(f"{fact}; raise the limit with {flag}")
