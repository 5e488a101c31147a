"""JSON replies, and the one shape of every error."""

import msgspec
from aiohttp import web

from hushmeter.errors import HushmeterError

_HEADERS_BY_STATUS = {
    401: {"WWW-Authenticate": 'Bearer realm="hushmeter"'},
    405: {"Allow": "GET, HEAD"},
    503: {"Retry-After": "1"},
}
_COMPRESS_FROM_BYTES = 8192


class HttpRefusal(HushmeterError):
    """A request that gets `status`. `code` is short and stable; the message names the cause."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


class Problem(msgspec.Struct):
    """Why a request was refused: a stable `error` code, and a `message` for people."""

    error: str
    message: str


def json_reply(body: object, status: int = 200) -> web.Response:
    """`body` as JSON, in which NaN becomes null."""
    encoded = msgspec.json.encode(body)
    reply = web.Response(body=encoded, status=status, content_type="application/json")
    if len(encoded) >= _COMPRESS_FROM_BYTES:
        reply.enable_compression()
    return reply


def error_reply(status: int, code: str, message: str) -> web.Response:
    """The reply to a refused request."""
    # A message may quote a URL that was not UTF-8.
    reply = json_reply(Problem(code, message.encode(errors="replace").decode()), status)
    reply.headers.update(_HEADERS_BY_STATUS.get(status, {}))
    return reply
