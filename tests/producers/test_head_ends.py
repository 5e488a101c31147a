"""A head end's lines of text, as they come."""

from producers.files.options import ReadOptions
from producers.head_ends import LiveTable


def test_a_bad_value_is_told_of_once_and_the_feed_goes_on(tmp_path, caplog):
    table = LiveTable(tmp_path / "input.csv", ReadOptions(head_ends=True), 900)
    lines = [b"time,feeder,kW"] + [
        b"2024-05-01T%02d:%02d:00Z,north,%d" % (*divmod(15 * n, 60), 200 + n % 7) for n in range(40)
    ]
    table.add(lines[:30], 0)
    assert len(table.news(2e9)) == 29 and not caplog.text
    table.add([b"2024-05-01T07:15:00Z,north,BAD"], 1)
    for line in lines[31:]:
        table.add([line], 2)
        assert len(table.news(2e9)) == 1
    assert caplog.text.count("standard input: skipping values that are not numbers") == 1
