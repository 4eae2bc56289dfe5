"""Tokens for SASL OAUTHBEARER: from OAuth's client credentials grant, or from a file."""

import base64
import time
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

import msgspec

from adalloc.broker.base import TIMEOUT_SECONDS, BrokerError
from adalloc.broker.options import pairs
from adalloc.settings import Settings

_FILE_LIFETIME_SECONDS = 60.0  # after which the file is read again
_LARGEST_REPLY_BYTES = 1 << 20


class Token(NamedTuple):
    text: str
    expires: float  # Unix time


class _Grant(msgspec.Struct):
    access_token: str
    expires_in: float = 300


class Tokens:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._token, self._stale_at = Token("", 0), 0.0
        self.extensions = pairs(
            settings.kafka_oauth_extensions or "", "ADALLOC_KAFKA_OAUTH_EXTENSIONS"
        )

    def current(self) -> Token:
        """One with at least half of its life ahead."""
        if (now := time.time()) >= self._stale_at:
            path = self._settings.kafka_oauth_token_file
            grant = self._read(path) if path else self._request()
            self._token = Token(grant.access_token, now + grant.expires_in)
            self._stale_at = now + grant.expires_in / 2
        return self._token

    def _read(self, path: Path) -> _Grant:
        try:
            text = path.read_text("ascii").strip()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not ASCII")
            raise BrokerError(self._settings, f"cannot read the token in {path}: {cause}") from None
        if not text:
            raise BrokerError(self._settings, f"there is no token in {path}")
        return _Grant(text, _FILE_LIFETIME_SECONDS)

    def _request(self) -> _Grant:
        settings = self._settings
        form = {"grant_type": "client_credentials"}
        if settings.kafka_oauth_scope:
            form["scope"] = settings.kafka_oauth_scope
        secret = settings.kafka_sasl_password
        login = settings.kafka_sasl_username or "", secret.get_secret_value() if secret else ""
        basic = base64.b64encode(":".join(map(quote_plus, login)).encode()).decode()
        request = Request(settings.kafka_oauth_token_url or "", urlencode(form).encode())
        request.add_unredirected_header("Authorization", f"Basic {basic}")
        try:
            with urlopen(request, timeout=TIMEOUT_SECONDS / 2) as reply:
                return msgspec.json.decode(
                    reply.read(_LARGEST_REPLY_BYTES), type=_Grant, strict=False
                )
        except (OSError, HTTPException, ValueError, msgspec.DecodeError) as error:
            raise BrokerError(settings, f"no token from {request.host}: {error}") from None
