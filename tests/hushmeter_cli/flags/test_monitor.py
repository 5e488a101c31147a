import argparse

import pytest

from hushmeter_cli.flags.monitor import add_monitor_flags, monitor_environment, monitor_settings
from hushmeter_cli.main import main
from hushmeter_cli.settings import parse_settings
from hushmeter_cli.stack.ports import free_port
from services.monitor.feeder_file import FeederFacts, load_feeders


def parsed(*words):
    parser = argparse.ArgumentParser()
    add_monitor_flags(parser)
    return parse_settings(parser, words)


def test_a_child_gets_the_same_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hook").write_text("http://127.0.0.1/secret\n")
    (tmp_path / "f.toml").write_text(
        "[defaults]\nrating_kw = 400\nloss_factor = 0.03\n[feeders.north]\nrating_kw = 630\n"
    )
    flags = "--false-alarm-budget 5% --feeder-file f.toml --stall-after never --history 30d"
    flags += " --loss-factor 4% --sensor-error 0.5% --min-severity warning"
    args = parsed(*flags.split(), "--webhook-url-file", "hook")
    settings = monitor_settings(args)
    assert settings.false_alarm_budget == 0.05
    feeders = load_feeders(settings.feeder_file, settings.fallback)
    assert feeders.facts("north") == FeederFacts(630, 0.03, 0.005)
    assert feeders.facts("*") == FeederFacts(loss_factor=0.03, sensor_error=0.005)
    assert settings.min_severity == "warning"
    assert "secret" not in repr(settings)
    for name, value in monitor_environment(args).items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path.parent)
    assert monitor_settings(parsed()) == settings


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--feeder-file", "[feeders.a]\nrating = 5", "unknown field `rating`"),
        ("--feeder-file", "[defaults]\nloss_factor = 3", "loss_factor"),
        ("--feeder-file", "[feeders.a]\nrating_kw = nan", "rating_kw"),
        ("--feeder-file", "[north]\nrating_kw = 5", "[feeders.NAME]"),
        ("--feeder-file", "=", "not TOML"),
        ("--webhook-url-file", "ftp://127.0.0.1/secret", "must look like"),
        ("--webhook-url-file", "", "must hold one line"),
    ],
)
def test_a_bad_file_is_named_as_the_cause(tmp_path, capsys, flag, text, cause):
    (tmp_path / "file").write_text(text)
    nowhere = "--kafka", f"127.0.0.1:{free_port()}", "--redis", f"redis://127.0.0.1:{free_port()}"
    assert main(["monitor", flag, str(tmp_path / "file"), *nowhere]) == 2
    error = capsys.readouterr().err
    assert cause in error
    assert "secret" not in error
