"""Serve the dashboard, the HTTP API and Prometheus metrics from the monitor's results in Redis.

It listens on loopback. To serve other machines, give --host and a token, in HUSHMETER_TOKEN or
--token-file. It takes --kafka like every role, but reads only Redis.
"""

import argparse
import asyncio
from contextlib import closing

from hushmeter_cli.flags.serve import add_serve_flags, address_from
from hushmeter_cli.flags.servers import add_server_flags, connection_from
from services.view.reader import View
from services.web.server import serve

EXAMPLE = "hushmeter serve --redis redis://127.0.0.1:6379"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_serve_flags(parser)
    add_server_flags(parser, kafka=True, redis=True)


def run(args: argparse.Namespace) -> int:
    address = address_from(args)
    with closing(View(connection_from(args))) as view:
        # A wrong address or password stops it now. A later outage is answered with 503.
        view.deployment()
        asyncio.run(serve(view, address))
    return 0
