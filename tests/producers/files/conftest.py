import pytest

from hushmeter.errors import InputError
from hushmeter.ids import decode_ids
from hushmeter.units import format_time
from producers.files.options import ReadOptions
from producers.files.reader import read_files


class Read:
    """What was read, in forms that are easy to compare."""

    def __init__(self, recording, report):
        self.recording, self.report = recording, report
        self.interval_s, self.meters = recording.interval_s, decode_ids(recording.meters)
        columns = (recording.meter_index, recording.steps, recording.watts)
        rows = sorted(zip(*(column.tolist() for column in columns), strict=True))
        assert len({row[:2] for row in rows}) == len(rows)
        self.rows = [(self.meters[m], format_time(s * self.interval_s), w) for m, s, w in rows]
        self.watts = [watts for _, _, watts in self.rows]
        self.clocks = [time[11:16] for _, time, _ in self.rows]
        self.kwh = sum(self.watts) * self.interval_s / 3.6e6
        self.notes = "\n".join(report.notes)
        self.skipped = {reason: entry.count for reason, entry in report.skipped.items()}


@pytest.fixture
def read(tmp_path):
    """Read files with these contents, given as text or bytes."""

    def read(*contents, interval_s=None, **options):
        paths = [tmp_path / f"{name}.csv" for name in "abcdef"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Read(*read_files(paths, ReadOptions(**options), interval_s))

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """The message with which such files are refused, without their folder."""

    def refusal(*contents, **options):
        with pytest.raises(InputError) as stopped:
            read(*contents, **options)
        return str(stopped.value).replace(f"{tmp_path}/", "")

    return refusal
