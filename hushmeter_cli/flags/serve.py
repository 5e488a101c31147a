"""Flags that say where the API and the dashboard are served, and to whom."""

import argparse
from dataclasses import replace
from pathlib import Path

from hushmeter.errors import HushmeterError
from hushmeter_cli.flags.secret import read_secret
from hushmeter_cli.flags.shared import whole_number
from services.web.address import DEFAULT_PORT, Address


def add_serve_flags(parser: argparse.ArgumentParser) -> None:
    """Give `parser` `--host`, `--port`, `--token-file` and `--proxy-host`."""
    group = parser.add_argument_group("dashboard and API")
    group.add_argument(
        "--host",
        default="127.0.0.1",
        help="address to listen on; any but loopback needs a token (default: %(default)s)",
    )
    group.add_argument(
        "--port",
        type=whole_number(0, 65535),
        help=f"port to listen on; 0 picks a free one (default: {DEFAULT_PORT})",
    )
    group.add_argument(
        "--token-file",
        type=Path,
        metavar="FILE",
        help="file with the token that guards every route with data (default: HUSHMETER_TOKEN)",
    )
    group.add_argument(
        "--proxy-host",
        metavar="NAME",
        help="names that a reverse proxy on this machine serves, comma-separated; needs a token",
    )


def address_from(args: argparse.Namespace) -> Address:
    """The address that the flags describe, refused if it is open to others with no token."""
    names = (name.strip().lower() for name in (args.proxy_host or "").split(","))
    return Address(
        args.host.strip("[]"),
        DEFAULT_PORT if args.port is None else args.port,
        read_secret(args.token_file, "--token-file", "HUSHMETER_TOKEN").strip() or None,
        tuple(filter(None, names)),
    )


def serve_environment(args: argparse.Namespace) -> dict[str, str]:
    """Variables that make a child `hushmeter serve` listen as the flags say.

    This fails as the child would, so call it before starting anything slow. It also settles
    `args.port`, so that `address_from(args).url` is the child's: with none given, a local stack
    takes the default port if that is free, else any.
    """
    address = address_from(args)
    try:
        listener = address.listen()
    except HushmeterError:
        if args.port is not None:
            raise
        listener = replace(address, port=0).listen()
    with listener:
        args.port = listener.getsockname()[1]
    return {
        "HUSHMETER_HOST": address.host,
        "HUSHMETER_PORT": str(args.port),
        "HUSHMETER_TOKEN": address.token or "",
        "HUSHMETER_PROXY_HOST": ",".join(address.proxy_hosts),
    }
