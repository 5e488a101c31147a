"""Flags, then the environment, then hushmeter.toml."""

import argparse

import pytest

from hushmeter.errors import InputError
from hushmeter_cli.flags.feed import add_sending_flags
from hushmeter_cli.flags.shared import add_shared
from hushmeter_cli.main import COMMANDS, _all_flags, load_command, main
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


def settings_of(command, toml, tmp_path, *argv):
    (tmp_path / "hushmeter.toml").write_text(toml)
    return parse_settings(load_command(command)[1], argv, _all_flags)


def test_a_commands_table_wins_and_another_commands_choice_is_passed_over(parse, tmp_path):
    toml = 'format = "csv"\nmeters = 5\n[loadtest]\nmeters = 7\n[bills]\nperiod = "2024-05"'
    load, bills = (settings_of(name, toml, tmp_path) for name in ("loadtest", "bills"))
    assert (load.meters, load.format != "csv") == (7, True)
    assert (bills.format, bills.period, bills.shared_settings) == ("csv", "2024-05", {"format"})


@pytest.mark.parametrize(
    ("toml", "cause"),
    [
        ("[bills]\nerase = true", "no flag of that command"),
        ("[bill]\njson = true", "is no command"),
        ('format = "xml"', "must be one of"),
    ],
)
def test_a_slip_in_a_table_or_a_choice_is_refused(parse, tmp_path, toml, cause):
    with pytest.raises(InputError, match=cause):
        settings_of("bills", toml, tmp_path)


def test_a_setting_that_changes_money_or_deletes_is_named(parse, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HUSHMETER_ERASE", "1")
    assert settings_of("retire", "", tmp_path, "A17").erase
    settings_of("bills", 'tariff = "a.toml"', tmp_path)
    settings_of("bills", 'tariff = "a.toml"', tmp_path, "--tariff=b.toml")
    assert capsys.readouterr().err.splitlines() == [
        "hushmeter retire: taking --erase from HUSHMETER_ERASE",
        "hushmeter bills: taking --tariff a.toml from tariff in hushmeter.toml",
    ]
