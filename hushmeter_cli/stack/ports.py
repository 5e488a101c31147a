"""Loopback ports."""

import random
import socket
from collections.abc import Collection

from hushmeter.errors import HushmeterError

LOOPBACK = "127.0.0.1"
# Below the ports that the system gives to outgoing connections, one of which could otherwise take
# a server's port while it starts or restarts.
_PORTS = range(20000, 32768)


def is_free(port: int) -> bool:
    """Whether a server could listen on `port`."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def free_port(taken: Collection[int] = ()) -> int:
    """A port that nothing listens on and that is not among `taken`."""
    for port in random.SystemRandom().sample(_PORTS, 200):
        if port not in taken and is_free(port):
            return port
    raise HushmeterError(f"found no free port on {LOOPBACK}")


def is_listening(port: int) -> bool:
    """Whether a server accepts connections on `port`."""
    try:
        socket.create_connection((LOOPBACK, port), timeout=1).close()
    except OSError:
        return False
    return True
