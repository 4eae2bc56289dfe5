"""Tokens: a hold, signed, as text that is safe in a URL."""

from base64 import b64decode, urlsafe_b64encode
from collections.abc import Sequence
from hashlib import blake2b
from hmac import compare_digest

import msgspec

from adalloc.billing.holds import Hold

_FORMAT = b"\x01"
_SIGNATURE = 16  # bytes
_LONGEST = 8192

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Hold).decode


class Signer:
    """The first key signs, and any of them verifies. Another namespace's tokens never verify."""

    def __init__(self, keys: Sequence[bytes], namespace: str) -> None:
        derived = (blake2b(b"%b\0%b" % (namespace.encode(), key)).digest() for key in keys)
        self._hashers = [blake2b(_FORMAT, key=key, digest_size=_SIGNATURE) for key in derived]

    def sign(self, hold: Hold) -> str:
        payload, hasher = _encode(hold), self._hashers[0].copy()
        hasher.update(payload)
        return urlsafe_b64encode(_FORMAT + hasher.digest() + payload).rstrip(b"=").decode()

    def seal(self, token: str) -> str:
        """A second signature, for a token whose bearer may name its price."""
        return _seal(self._hashers[0].copy(), token)

    def verify(self, token: str, seal: str | None = None) -> Hold:
        """It raises ValueError with the cause."""
        signature, payload = _parts(token)
        for keyed in self._hashers:
            hasher = keyed.copy()
            hasher.update(payload)
            if compare_digest(hasher.digest(), signature):
                if seal and not compare_digest(seal.encode(), _seal(keyed.copy(), token).encode()):
                    raise ValueError("the seal is not this token's, so it takes no price")
                return _decode(payload)
        raise ValueError(
            "the token's signature is wrong: it is forged or damaged, or from another deployment "
            "or a retired key"
        )


def unverified(token: str) -> Hold:
    """For a token that is known to be ours, whatever key signed it."""
    return _decode(_parts(token)[1])


def _seal(hasher: blake2b, token: str) -> str:
    hasher.update(b"seal %b" % token.encode())  # no payload starts so
    return hasher.hexdigest()[:16]


def _parts(token: str) -> tuple[bytes, bytes]:
    try:
        raw = b64decode(token + "==", b"-_") if len(token) <= _LONGEST else b""
    except ValueError:
        raw = b""
    if len(raw) <= 1 + _SIGNATURE or not raw.startswith(_FORMAT):
        raise ValueError("the token is damaged, or is not one of adalloc's")
    return raw[1 : 1 + _SIGNATURE], raw[1 + _SIGNATURE :]
