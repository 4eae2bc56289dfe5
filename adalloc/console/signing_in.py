"""Who is asking: someone with a session, or someone whom a trusted proxy vouches for.

A form is believed only if the browser does not say that it came from another site, and it carries
a token that only this user's own pages hold.
"""

import hmac
import logging
import re
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import FormData
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from adalloc.console.visit import Identity, page
from adalloc.errors import ForbiddenError
from adalloc.ledger.redis import keys
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.keys import Keys, digest_of, proxied_user
from adalloc.model.periods import HOUR
from adalloc.model.roles import User
from adalloc.settings import Settings
from adalloc.text import quoted

log = logging.getLogger(__name__)

COOKIE = "adalloc_session"
_OWN_PATH = re.compile(r"/(?![/\\])[!-~]*")  # a browser takes //host and /\host for another site


class Authenticator:
    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store, self._keys = settings, store, Keys(settings)
        self._url = urlsplit(settings.console_url or "")

    def identify(self, request: Request) -> Identity | None:
        if name := self._vouched_for(request):
            if (user := proxied_user(self._store, name)) is None:
                raise ForbiddenError(f"{quoted(name)} has no role here yet: ask an admin for one")
            return self._identity(user, f"proxy {name}", can_sign_out=False)
        token = request.cookies.get(COOKIE)
        digest = token and keys.key_digest_of(self._store, token)
        if digest and (user := self._keys.user_with(self._store, digest)):
            return self._identity(user, f"session {token}", can_sign_out=True)
        return None

    def sign_in_page(self, request: Request, error: str = "", then: str = "/") -> Response:
        if request.method == "GET" and request.url.path != "/sign-in":
            then = f"{request.url.path}?{request.url.query}".rstrip("?")
        return page("sign_in.html", None, 401, error=error, then=then)

    def sign_in(self, request: Request, form: FormData) -> Response:
        """Sign in with a key from the form, or with the ticket in a link that the demo printed."""
        then = str(form.get("then", "/"))
        if request.method == "POST":
            digest: str | None = digest_of(str(form.get("key", "")).strip())
            error = "That key is wrong, or has been revoked."
        elif ticket := request.query_params.get("ticket"):
            digest = keys.key_digest_of(self._store, ticket, "ticket")
            digest = digest if keys.close_session(self._store, ticket, "ticket") else None
            error = "That link has been used already, or is too old."
        else:
            digest, error = None, ""
        if not (digest and (user := self._keys.user_with(self._store, digest))):
            if request.method != "POST" and self.identify(request):
                return RedirectResponse("/", 303)
            return self.sign_in_page(request, error, then)
        log.info("%s signed in, as %s", user.name, user.role)
        lifetime_ms = round(self._settings.console_session_hours * HOUR)
        answer = RedirectResponse(then if _OWN_PATH.fullmatch(then) else "/", 303)
        token = keys.open_session(self._store, digest, lifetime_ms)
        answer.set_cookie(COOKIE, token, httponly=True, secure=self._url.scheme == "https")
        return answer

    def sign_out(self, request: Request) -> Response:
        keys.close_session(self._store, request.cookies.get(COOKIE, ""))
        answer = RedirectResponse("/", 303)
        answer.delete_cookie(COOKIE)
        return answer

    def _vouched_for(self, request: Request) -> str | None:
        """The host must be ours too: a page on any site can point its own name at loopback."""
        header = self._settings.console_user_header
        if not (header and request.client and request.url.hostname == self._url.hostname):
            return None
        peer, names = ip_address(request.client.host), request.headers.getlist(header)
        peer = getattr(peer, "ipv4_mapped", None) or peer
        is_trusted = any(peer in each for each in self._settings.trusted_proxies)
        # With two, the proxy has added its own to one that the browser sent.
        return names[0].strip() if is_trusted and len(names) == 1 else None

    def _identity(self, user: User, secret_of: str, *, can_sign_out: bool) -> Identity:
        key = self._store.random_key("form_key")
        token = hmac.new(key, secret_of.encode(errors="replace"), "sha256").hexdigest()
        return Identity(user, token, can_sign_out)


def require_same_site(request: Request) -> None:
    """Browsers send Sec-Fetch-Site over TLS and on loopback, and Origin everywhere."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if site is not None:
        is_ours = site in ("same-origin", "none")
    else:
        is_ours = origin is None or origin.partition("://")[2] == request.headers.get("host")
    if not is_ours:
        raise ForbiddenError("that form came from another site, so nothing was done")
