"""Track each feeder's error against its reference, raise alerts, and keep Redis up to date.

It carries on where it stopped, and rebuilds an emptied Redis from Kafka. A second monitor on the
same Redis waits, and takes over if the first one stops.
"""

import argparse
import gc
import signal
import threading

from hushmeter_cli.flags.deployment import add_deployment_flags, wanted_deployment
from hushmeter_cli.flags.monitor import add_monitor_flags, monitor_settings
from hushmeter_cli.flags.servers import add_server_flags, connection_from

EXAMPLE = "hushmeter monitor --loss-factor 4% --sensor-error 0.5% --feeder-file feeders.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_monitor_flags(parser)
    add_server_flags(parser, kafka=True, redis=True)
    add_deployment_flags(parser)


def run(args: argparse.Namespace) -> int:
    settings, connection = monitor_settings(args), connection_from(args)
    # Here, so that --help and a bad flag do not wait for SciPy.
    from services.monitor.service import Monitor

    # Spares each full collection a walk through the libraries, which shows in latency.
    gc.freeze()
    stop = threading.Event()

    def request_stop(number: int, _: object) -> None:
        # From another thread, since this one may be holding the event's lock.
        threading.Thread(target=stop.set).start()
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, request_stop)
    Monitor(connection, wanted_deployment(args), settings).run(stop)
    return 0
