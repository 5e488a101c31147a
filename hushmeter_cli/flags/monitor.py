"""The monitor's own flags, which `run` and `up` take too and hand on to it."""

import argparse
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from hushmeter.errors import InputError
from hushmeter.units import format_duration, parse_duration_s
from hushmeter.wire.alert import SEVERITY_ORDER
from hushmeter_cli.flags.secret import read_secret
from hushmeter_cli.flags.shared import add_shared, checked
from services.monitor.feeder_file import FeederFacts, load_feeders
from services.monitor.settings import MonitorSettings, check_url

_DEFAULTS = MonitorSettings()
_WEBHOOK = "HUSHMETER_WEBHOOK_URL"
# The flags that are shares or chances: the least, the most, and the meaning.
_SHARES = {
    "loss_factor": (0, 0.5, "how much more a head end measures than the homes use, like 4%%"),
    "loss_error": (0, 1, "the most that the losses may be off, as a share of them"),
    "sensor_error": (0, 0.5, "the most that a head end may be off, like 0.5%%"),
    "false_alarm_budget": (1e-6, 0.5, "chance of a false error alert for each feeder in 30 days"),
    "overload_confidence": (0.6, 0.999999, "how sure the meters must be to warn of an overload"),
    "warning_loading": (0.01, 1, "the share of a rating that raises loading_high"),
}
# Those of them that stand in for what the feeder file leaves out.
_FACTS = ("loss_factor", "loss_error", "sensor_error", "warning_loading")


def add_monitor_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` the flags for alerts and their delivery."""
    add_shared(parser, "max-feeders")
    group = parser.add_argument_group("alerts")
    for name, (low, high, text) in _SHARES.items():
        default = getattr(_DEFAULTS.fallback if name in _FACTS else _DEFAULTS, name)
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=checked(partial(_share, low=low, high=high)),
            # `run` takes the losses and the sensor's error from its feed, unless they are given.
            default=default or None,
            metavar="SHARE",
            help=f"{text} (default: {default * 100:g}%%)",
        )
    group.add_argument(
        "--feeder-file",
        type=Path,
        metavar="FILE",
        help="each asset's parent, rating, meters, losses and sensor error, as TOML or CSV",
    )
    group.add_argument(
        "--stall-after",
        type=checked(_stall_after),
        default="auto",
        metavar="DURATION",
        help="silence that raises feed_stalled, or 'never' (default: auto, from the feed's pace)",
    )
    group.add_argument(
        "--history",
        type=checked(_duration),
        metavar="DURATION",
        help="windows to keep in Redis for each feeder (default: 400d, at most 131,072 windows)",
    )
    group.add_argument(
        "--webhook-url-file",
        type=Path,
        metavar="FILE",
        help=f"file with the URL to post each alert to; a secret, so here or in {_WEBHOOK}",
    )
    group.add_argument(
        "--alertmanager-url",
        type=checked(lambda text: check_url(text, "the Alertmanager URL")),
        metavar="URL",
        help="Prometheus Alertmanager to send alerts to, like http://127.0.0.1:9093",
    )
    group.add_argument(
        "--min-severity",
        choices=SEVERITY_ORDER,
        default=_DEFAULTS.min_severity,
        help="the mildest alert that the webhook and Alertmanager get (default: info)",
    )


def monitor_settings(args: argparse.Namespace) -> MonitorSettings:
    """The settings that the flags describe. The monitor reads the feeder file itself."""
    webhook = read_secret(args.webhook_url_file, "--webhook-url-file", _WEBHOOK).strip()
    facts = replace(FeederFacts(), **{name: getattr(args, name) or 0.0 for name in _FACTS})
    stall = {"auto": None, "never": float("inf")}
    return MonitorSettings(
        false_alarm_budget=args.false_alarm_budget,
        overload_confidence=args.overload_confidence,
        feeder_file=args.feeder_file and args.feeder_file.absolute(),
        fallback=facts,
        stall_after_s=(
            stall[args.stall_after]
            if args.stall_after in stall
            else parse_duration_s(args.stall_after)
        ),
        history_s=parse_duration_s(args.history) if args.history else None,
        webhook_url=check_url(webhook, "the webhook URL") if webhook else None,
        alertmanager_url=args.alertmanager_url,
        max_feeders=args.max_feeders or _DEFAULTS.max_feeders,
        min_severity=args.min_severity,
    )


def monitor_environment(args: argparse.Namespace) -> dict[str, str]:
    """The variables that give a child `hushmeter monitor` these flags. Checks them first."""
    settings = monitor_settings(args)
    if settings.feeder_file:
        load_feeders(settings.feeder_file, settings.fallback)
    as_given = (
        *_SHARES,
        "min_severity",
        "stall_after",
        "max_feeders",
        "history",
        "alertmanager_url",
    )
    values = {f"HUSHMETER_{name.upper()}": getattr(args, name) for name in as_given}
    values |= {"HUSHMETER_FEEDER_FILE": settings.feeder_file, _WEBHOOK: settings.webhook_url}
    return {name: str(value) for name, value in values.items() if value is not None}


def _share(text: str, low: float, high: float) -> float:
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number; write it like 0.01 or 1%") from None
    if not low <= share <= high:
        raise InputError(f"must be from {low * 100:g}% to {high * 100:g}%, not {share * 100:g}%")
    return share


def _stall_after(text: str) -> str:
    return text if text in ("auto", "never") else _duration(text)


def _duration(text: str) -> str:
    if not (seconds := parse_duration_s(text)):
        raise InputError("must be at least 1s")
    return format_duration(seconds)
