import pytest

from hushmeter.errors import InputError
from hushmeter_cli.flags.secret import read_secret


def test_a_file_wins_over_the_variable_and_keeps_its_spaces(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "other")
    (tmp_path / "file").write_bytes(b"\xef\xbb\xbftwo words \r\n")
    assert read_secret(tmp_path / "file", "--flag", "SECRET") == "two words "
    assert read_secret(None, "--flag", "SECRET") == "other"


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), (b"\xff", "not UTF-8"), (b" \n", "one line"), (b"a\nb", "one line")],
)
def test_a_bad_file_is_refused_without_its_path(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "s3cret").write_bytes(content)
    with pytest.raises(InputError, match=f"--flag.*{cause}") as raised:
        read_secret(tmp_path / "s3cret", "--flag", "SECRET")
    assert "s3cret" not in str(raised.value)
