"""Who may talk to the console: checks of host, origin and token, and the security headers of every reply."""

import hmac
import ipaddress
import re
import socket

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# A Host header: an IPv6 address in brackets (group 1) or any other name (group 2), and perhaps a port.
_HOST = re.compile(r"(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d{1,5})?", re.ASCII)
_SECURITY_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    """ASGI middleware that refuses requests from other sites, and API requests without the token if there is one.

    The page's own files are no secret, and need no token: the page is what asks the user for it.
    """

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token
        machine = socket.gethostname().lower()
        self._host_names = {"localhost"}
        if token:
            self._host_names |= {machine, f"{machine}.local"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        refusal = self._refusal(Headers(scope=scope), is_api=scope["path"].startswith("/api/"))
        app = self._app
        if refusal:
            status_code, reason = refusal
            app = JSONResponse({"error": reason}, status_code)
        await app(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers, is_api: bool) -> tuple[int, str] | None:
        """Return the HTTP status and the message with which to refuse a request, or None to let it through."""
        host = headers.get("host", "").lower()
        if not self._is_own_host(host):
            return 403, "The console does not answer to this host name. Open it by its IP address."
        if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            return 403, "Requests from another site are refused."
        if not is_api:
            return None
        given = headers.get("authorization", "").encode("latin-1")
        if self._token and not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            return 401, "This station needs its token."
        if headers.get("content-type") != "application/json":  # which no form can send
            return 415, "Expected application/json."
        return None

    def _is_own_host(self, host: str) -> bool:
        """Tell whether a Host header means this machine, as a defence against DNS rebinding.

        Another site can point a name of its own at this machine, but cannot have an address as its name. Without
        a token, only loopback addresses and localhost pass.
        """
        match = _HOST.fullmatch(host)
        if not match:
            return False
        name = match[1] or match[2]
        try:
            return ipaddress.ip_address(name).is_loopback or self._token is not None
        except ValueError:
            return name in self._host_names
