"""Where the server listens, and whom it answers."""

import errno
import ipaddress
import socket
from dataclasses import dataclass, field

from hushmeter.errors import HushmeterError, InputError

DEFAULT_PORT = 8470
MIN_TOKEN_CHARACTERS = 16


def is_loopback(host: str) -> bool:
    """Whether `host` names this machine whatever DNS says."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rstrip(".") == "localhost"


@dataclass(frozen=True)
class Address:
    """A place to listen. One that others could reach cannot be made without a token."""

    host: str = "127.0.0.1"
    port: int = DEFAULT_PORT
    token: str | None = field(default=None, repr=False)
    # Names under which a reverse proxy on this machine passes requests on.
    proxy_hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.token is None:
            if self.proxy_hosts or not is_loopback(self.host):
                where = ", ".join(self.proxy_hosts) or self.host or "every address"
                raise InputError(
                    f"serving on {where} needs a token, since bills are personal data; "
                    "set HUSHMETER_TOKEN or give --token-file FILE"
                )
        elif len(self.token) < MIN_TOKEN_CHARACTERS or not all("!" <= c <= "~" for c in self.token):
            raise InputError(
                f"the token must be at least {MIN_TOKEN_CHARACTERS} ASCII characters with no "
                "spaces; make one with `openssl rand -hex 32`"
            )

    @property
    def url(self) -> str:
        """The dashboard's address, as seen from this machine."""
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    def answers_to(self, name: str) -> bool:
        """Whether to answer a request whose `Host` is `name`.

        A page elsewhere can point its own name at 127.0.0.1, and so read a loopback server from
        the user's browser. Beyond loopback any name may be ours, and the token is the guard.
        """
        return not is_loopback(self.host) or is_loopback(name) or name.lower() in self.proxy_hosts

    def listen(self) -> socket.socket:
        """A listening socket, or one line that says why there can be none."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family, backlog=512)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise HushmeterError(
                    f"port {self.port} on {self.host} is in use; choose another with --port"
                ) from None
            cause = str(error.strerror).partition(" (while")[0]
            raise HushmeterError(f"cannot listen on {self.host}:{self.port}: {cause}") from None
