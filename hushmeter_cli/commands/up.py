"""Run a lasting stack on this machine: Kafka, Redis, workers, the monitor and the dashboard.

It restarts any of them that dies, stops on Ctrl-C or SIGTERM, and carries on from DIR next time.
Once it is ready, DIR/endpoints.json says where it is, and other commands reach it with
--data-dir DIR.
"""

import argparse
import logging
import shlex
import signal
from contextlib import closing, suppress
from copy import copy
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from hushmeter.deployment import MAX_PARTITIONS
from hushmeter.errors import InputError
from hushmeter.kafka.clients import topic_offsets
from hushmeter.kafka.topics import STATUS, open_deployment
from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.monitor import add_monitor_flags, monitor_environment
from hushmeter_cli.flags.serve import add_serve_flags, address_from, serve_environment
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from hushmeter_cli.flags.shared import add_shared, limit_flags, whole_number
from hushmeter_cli.stack.data_folder import Endpoints
from hushmeter_cli.stack.kafka_install import WHAT_TO_INSTALL
from hushmeter_cli.stack.local import LocalStack, add_broker_flag
from hushmeter_cli.stack.supervisor import Supervisor
from services.view.reader import View
from services.web.address import DEFAULT_PORT

EXAMPLE = "hushmeter up --data-dir grid --interval 30m --timezone Europe/London"
MAIN_FLAGS = ("data-dir", "interval", "timezone", "tariff", "feeder-file", "port")


log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data-dir",
        type=Path,
        required=True,
        metavar="DIR",
        help="folder for Kafka's data, the logs and endpoints.json; created if need be",
    )
    parser.add_argument(
        "--workers",
        type=whole_number(0, MAX_PARTITIONS),
        default=1,
        metavar="N",
        help="workers to run; with 0, start your own (default: %(default)s)",
    )
    add_shared(parser, "accept-lost-input")
    add_deployment_flags(parser)
    add_serve_flags(parser)
    add_monitor_flags(parser)
    add_shared(parser, "max-meters")
    add_broker_flag(parser)
    add_server_flags(parser, kafka=True, redis=True, joins_stack=False)


def run(args: argparse.Namespace) -> int:
    connection = connection_from(args)
    if args.broker == "lite" and not connection.kafka:
        raise InputError(
            "the lite broker keeps readings in memory, so it cannot carry a lasting stack; "
            f"leave out --broker, and {WHAT_TO_INSTALL}"
        )
    # Whatever can be refused is refused before anything slow starts.
    wanted = wanted_deployment(args)
    monitor_settings = monitor_environment(args)
    serve_environment(copy(args))
    if connection.redis:
        with closing(View(connection)) as view:
            view.deployment()
    _stop_on_signals()
    with suppress(KeyboardInterrupt), LocalStack(connection, "apache", args.data_dir) as stack:
        deployment = open_deployment(stack.connection, wanted)
        if args.workers > deployment.partitions:
            log.warning("only %d workers will have work, one a partition", deployment.partitions)
        old_status = topic_offsets(stack.connection, STATUS)[0].stop
        flags = ["--verbose"] if args.verbose else []
        for _ in range(args.workers):
            stack.start_role(
                "worker",
                *flags,
                *limit_flags(args),
                *["--accept-lost-input"] * args.accept_lost_input,
            )
        stack.start_role("monitor", *flags, environment=monitor_settings)
        if args.port is None:
            args.port = stack.folder.port("http", DEFAULT_PORT)
        stack.start_role("serve", *flags, environment=serve_environment(args))
        url = address_from(args).url

        supervisor = Supervisor(stack.children.all)
        supervisor.run_until(lambda: _answers(url))
        if args.workers:
            supervisor.run_until(
                lambda: topic_offsets(stack.connection, STATUS)[0].stop > old_status
            )
        _announce(stack, url)
        supervisor.run_forever()
    return 0


def _stop_on_signals() -> None:
    def stop(*_: object) -> None:
        log.info("stopping")
        raise KeyboardInterrupt

    # SIGINT too, since a shell starts a background job with it ignored; SIGHUP unless under nohup.
    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
        signal.signal(signal.SIGHUP, stop)


def _answers(url: str) -> bool:
    try:
        with closing(HTTPConnection(urlsplit(url).netloc, timeout=2)) as http:
            http.request("GET", "/readyz")
            return http.getresponse().status == HTTPStatus.OK
    except (OSError, HTTPException):
        return False


def _announce(stack: LocalStack, url: str) -> None:
    connection = stack.connection
    stack.folder.publish(
        Endpoints(connection.kafka, connection.redis_url(), url, connection.namespace)
    )
    print(
        f"hushmeter is up; Ctrl-C stops it.\n"
        f"  Dashboard  {url}\n"
        f"  Kafka      {connection.kafka}\n"
        f"  Logs       {stack.children.log_dir}\n"
        f"  Reach it   with --data-dir {shlex.quote(str(stack.folder.path))} on other commands",
        flush=True,
    )
