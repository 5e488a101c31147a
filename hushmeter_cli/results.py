"""What the commands that read a running stack's results share."""

import argparse
import logging
import time
from pathlib import Path

from hushmeter.deployment import Deployment
from hushmeter.errors import HushmeterError, InputError
from hushmeter_cli.flags.servers import connection_from
from services.billing.output import FORMATS
from services.view.reader import View
from services.web.pipeline import pipeline_of

log = logging.getLogger(__name__)


def add_format_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` `--format` and `--json`."""
    parser.add_argument(
        "--format", choices=FORMATS, default="table", help="how to print (default: %(default)s)"
    )
    parser.add_argument("--json", action="store_true", help="the same as --format json")


def open_view(args: argparse.Namespace) -> tuple[View, Deployment]:
    """The view that the flags point to, which the caller closes, and its deployment."""
    connection = connection_from(args)
    if not connection.redis:
        raise InputError("say where the stack is, with --data-dir DIR or --redis URL")
    view = View(connection)
    if (deployment := view.deployment()) is None:
        view.close()
        raise HushmeterError(
            f"Redis holds no results for the namespace {connection.namespace!r}; "
            "check --namespace, and that `hushmeter monitor` is running"
        )
    return view, deployment


def warn_if_behind(view: View, deployment: Deployment, what: str) -> None:
    """Say so if these results, which `what` names, lack readings that have come."""
    pipeline = pipeline_of(view.health(), deployment, int(time.time() * 1000))
    if pipeline.state in ("stale", "catching_up"):
        log.warning("these %s may be out of date: %s", what, pipeline.reason)
    elif not pipeline.bills_settled:
        log.warning("readings are still coming in, and the newest are not in these %s", what)


def wait_for_balances(view: View, most_s: float) -> None:
    """Give the monitor up to so long to bring the energy balances up to date."""
    deadline_s = time.monotonic() + most_s
    while (progress := view.progress()) and progress.balances_due and time.monotonic() < deadline_s:
        time.sleep(0.05)


def make_folder(path: Path) -> None:
    """Make a folder for results, or say why that cannot be done."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to the folder {path}: {error.strerror}") from None
