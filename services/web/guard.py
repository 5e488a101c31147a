"""What every request passes through: the host check, the token, JSON errors and safe headers."""

import hmac
import logging

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler, Middleware
from yarl import URL

from hushmeter.errors import HushmeterError, InputError
from services.web.address import Address
from services.web.replies import HttpRefusal, error_reply

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Server": "hushmeter",
}


def guard(address: Address, open_routes: set[web.AbstractResource]) -> Middleware:
    """Middleware under which a route needs the token unless it is one of `open_routes`."""

    @web.middleware
    async def middleware(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            _check_host(request, address)
            if address.token and request.match_info.route.resource not in open_routes:
                _check_token(request, address.token)
            return await handler(request)
        except HttpRefusal as refusal:
            return error_reply(refusal.status, refusal.code, str(refusal))
        except InputError as error:
            return error_reply(400, "bad_request", str(error))
        except HushmeterError as error:
            return error_reply(503, "unavailable", str(error))
        except web.HTTPMethodNotAllowed:
            return error_reply(405, "method_not_allowed", "this API is read-only; use GET")
        except web.HTTPClientError:
            return error_reply(404, "not_found", "no such route; see /api/v1/openapi.json")
        except Exception:
            log.exception("a request to %s failed", request.match_info.route.resource)
            return error_reply(500, "internal", "the request failed; the server's log says why")

    return middleware


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    """Give every response, streams and errors too, the headers that confine a browser."""
    response.headers.update(_HEADERS)
    response.headers.setdefault(hdrs.CACHE_CONTROL, "no-store")


def _check_host(request: web.Request, address: Address) -> None:
    try:
        name = URL.build(scheme="http", authority=request.host).host or ""
    except ValueError:
        name = ""
    if not address.answers_to(name):
        raise HttpRefusal(
            403,
            "foreign_host",
            "this server answers only to localhost; behind a proxy, name it with --proxy-host",
        )


def _check_token(request: web.Request, token: str) -> None:
    scheme, _, given = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    if scheme.lower() != "bearer":
        raise HttpRefusal(401, "unauthorized", "send the token as `Authorization: Bearer TOKEN`")
    if not hmac.compare_digest(given.strip().encode(errors="replace"), token.encode()):
        raise HttpRefusal(401, "unauthorized", "the token is wrong")
