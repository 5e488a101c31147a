"""Flags, then the environment, then hushmeter.toml."""

import argparse

import pytest

from hushmeter.errors import InputError
from hushmeter_cli.flags.feed import add_sending_flags
from hushmeter_cli.flags.shared import add_shared
from hushmeter_cli.main import COMMANDS, main
from hushmeter_cli.settings import parse_settings


@pytest.fixture
def parse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def parse(toml, *argv):
        (tmp_path / "hushmeter.toml").write_text(toml)
        parser = argparse.ArgumentParser()
        add_shared(parser, "meters", "steps", "interval", "json")
        add_sending_flags(parser)
        return parse_settings(parser, argv)

    return parse


def test_flags_beat_variables_beat_the_file(parse, monkeypatch):
    monkeypatch.setenv("HUSHMETER_METERS", "2")
    monkeypatch.setenv("HUSHMETER_STEPS", "2")
    toml = 'meters = 1\nsteps = 1\ninterval = "15m"\njson = true\nfault = ["theft"]'
    args = parse(toml, "--meters=3", "--fault", "surge")
    assert (args.meters, args.steps, args.interval_s, args.json) == (3, 2, 900, True)
    assert [fault.kind for fault in args.fault] == ["surge"]


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("meters = 0", "meters in hushmeter.toml: must be at least 1"),
        ("json = 7", "true or false"),
        ("epsilom = 0.1", "did you mean epsilon"),
        ("meters =", "not UTF-8 TOML"),
    ],
)
def test_a_bad_setting_names_its_source(parse, toml, cause):
    with pytest.raises(InputError, match=cause):
        parse(toml)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as ending:
        main([command, "--help"])
    assert ending.value.code == 0
    assert f"usage: hushmeter {command}" in capsys.readouterr().out
