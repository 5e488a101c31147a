"""Pick a command, read its settings, run it, and turn errors into one line and an exit status."""

import argparse
import importlib
import logging
import os
import shutil
import signal
import sys
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from types import ModuleType

from hushmeter.errors import HushmeterError, InputError
from hushmeter_cli.settings import Flags, parse_settings, setting_keys

# Only the chosen command's module is imported, so that each starts quickly.
COMMANDS = {
    "demo": "watch the paper's setting run live, with the dashboard",
    "run": "run the whole pipeline, start to finish, on files or a synthetic fleet",
    "up": "run a lasting stack on this machine",
    "setup": "create or upgrade a deployment's topics on your own Kafka",
    "simulate": "send a synthetic fleet's noisy readings",
    "replay": "add noise to the readings in files and send them",
    "meter": "add noise to one home's readings and send them",
    "head-end": "send head ends' readings, from a SCADA export or as they come",
    "bridge": "carry meters' readings from an MQTT broker into Kafka",
    "worker": "keep energy sums and aggregate windows",
    "monitor": "track the error, raise alerts and keep Redis up to date",
    "serve": "serve the HTTP API and the dashboard",
    "bills": "print each customer's bill for a month",
    "meters": "list the meters: feeder, newest reading, noise, and which are silent",
    "export": "write a running stack's windows, peaks, balances and bills as CSV files",
    "tariff": "add tariff terms or tomorrow's prices to a running deployment",
    "retire": "take meters out of service, or erase them",
    "audit": "recompute bills and windows from the readings and report differences",
    "inspect": "show how a file is read",
    "plan": "work out what privacy costs, with no data",
    "study": "repeat the paper's experiments and plot them",
    "loadtest": "measure throughput and latency with synthetic meters",
}
_REUSED_BUFFER_BYTES = 30 << 20


def main(argv: Sequence[str] | None = None) -> int:
    """Run `hushmeter` and return its exit status."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if not argv:
        _top_parser().print_help(sys.stderr)
        return 2
    name = _top_parser().parse_args(argv[:1]).command
    try:
        command, parser = load_command(name)
        args = parse_settings(parser, argv[1:], _all_flags)
        _start_logging(args.verbose)
        # Freeing this tells glibc to reuse buffers up to its size, and not fault in new ones.
        bytes(_REUSED_BUFFER_BYTES)
        return int(command.run(args))
    except HushmeterError as error:
        print(f"hushmeter {name}: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except ModuleNotFoundError as error:
        print(
            f"hushmeter {name}: not installed, since {error.name} is missing. A home's install has "
            "only `hushmeter meter`; run `pip install .` in hushmeter's source for every command",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        print(f"hushmeter {name}: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has gone, as after `| head`; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        print(f"hushmeter {name}: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1


def load_command(name: str) -> tuple[ModuleType, argparse.ArgumentParser]:
    """A command's module and its parser."""
    command = importlib.import_module(f"hushmeter_cli.commands.{name.replace('-', '_')}")
    parser = argparse.ArgumentParser(
        prog=f"hushmeter {name}",
        description=f"{_wrapped(command.__doc__ or '')}\n\nexample:\n  {command.EXAMPLE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    _list_first(parser, getattr(command, "MAIN_FLAGS", ()))
    parser.add_argument("--verbose", action="store_true", help="log the client libraries too")
    # The full usage runs to twenty lines, and would bury an error's one.
    forms = {"?": " [{0}]", "*": " [{0} ...]", "+": " {0} [{0} ...]"}
    takes = "".join(forms[str(a.nargs)].format(a.metavar) for a in parser._get_positional_actions())
    parser.usage = f"%(prog)s [options]{takes}"
    return command, parser


def _wrapped(text: str) -> str:
    width = shutil.get_terminal_size().columns - 2
    return "\n\n".join(textwrap.fill(paragraph, width) for paragraph in text.strip().split("\n\n"))


def _list_first(parser: argparse.ArgumentParser, flags: Sequence[str]) -> None:
    """Move `flags` to a group of their own, which the help shows just after the positionals."""
    first = parser.add_argument_group("most used options")
    for action in (parser._option_string_actions[f"--{flag}"] for flag in flags):
        (group,) = (group for group in parser._action_groups if action in group._group_actions)
        group._group_actions.remove(action)
        first._group_actions.append(action)
    parser._action_groups.insert(1, parser._action_groups.pop())


def _all_flags() -> dict[str, Flags]:
    flags: dict[str, Flags] = {name: {} for name in COMMANDS}
    for name in COMMANDS:
        # A home's install has only some of the commands.
        with suppress(ModuleNotFoundError):
            flags[name] = setting_keys(load_command(name)[1])
    return flags


def _top_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hushmeter",
        description="Differentially private smart metering. Try `hushmeter demo`.",
        epilog="Settings come from flags, then HUSHMETER_* variables, then ./hushmeter.toml.",
    )
    parser.add_argument("--version", action="version", version=f"hushmeter {version('hushmeter')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _start_logging(verbose: bool) -> None:
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(name)s: %(message)s",
        level=logging.INFO if verbose else logging.WARNING,
    )
    for package in ("hushmeter", "hushmeter_cli", "producers", "streams", "services"):
        logging.getLogger(package).setLevel(logging.INFO)
    if not verbose:
        # These log every retry; we report the outcome ourselves.
        for client in ("kafka", "aiokafka"):
            logging.getLogger(client).setLevel(logging.CRITICAL)
