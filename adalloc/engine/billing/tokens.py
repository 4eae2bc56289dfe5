"""Tokens: a hold, signed, as text that is safe in a URL."""

from base64 import b64decode
from binascii import a2b_base64, b2a_base64
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from hmac import compare_digest
from itertools import repeat

import msgspec

from adalloc.engine.billing.holds import Hold

_FORMAT = b"\x01"
_SIGNATURE = 16  # bytes
_LONGEST = 8192
_TO_URL_SAFE, _FROM_URL_SAFE = bytes.maketrans(b"+/", b"-_"), bytes.maketrans(b"-_", b"+/")

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Hold).decode


class Signer:
    """The first key signs, and any of them verifies. Another namespace's tokens never verify."""

    def __init__(self, keys: Sequence[bytes], namespace: str) -> None:
        derived = (blake2b(b"%b\0%b" % (namespace.encode(), key)).digest() for key in keys)
        self._hashers = [blake2b(_FORMAT, key=key, digest_size=_SIGNATURE) for key in derived]

    def sign(self, hold: Hold) -> str:
        return self.sign_all([hold])[0]

    def sign_all(self, holds: Iterable[Hold]) -> list[str]:
        payloads = list(map(_encode, holds))
        signatures = _signatures(self._hashers[0], payloads)
        signed = map(b"".join, zip(repeat(_FORMAT), signatures, payloads))
        lines = b"".join(map(b2a_base64, signed)).translate(_TO_URL_SAFE, b"=")
        return lines.decode().split("\n")[:-1]

    def verify_all(self, tokens: Sequence[str]) -> list[Hold] | None:
        """A short cut. None unless the first key signed them all: then `verify` each."""
        try:
            lines = "==\n".join([*tokens, ""]).encode().translate(_FROM_URL_SAFE).split(b"\n")[:-1]
            signed = list(map(a2b_base64, lines))
        except ValueError:
            return None
        payloads = [each[1 + _SIGNATURE :] for each in signed]
        stated = b"".join([each[: 1 + _SIGNATURE] for each in signed])
        right = _FORMAT.join([b"", *_signatures(self._hashers[0], payloads)])
        is_sound = len(signed) == len(tokens) and compare_digest(stated, right)
        return list(map(_decode, payloads)) if is_sound else None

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


class _Numbered(msgspec.Struct, array_like=True, gc=False):
    """The first fields of a hold."""

    source: object
    number: int


def hold_numbers(tokens: Sequence[str]) -> list[int]:
    """As `unverified`, but only each hold's number, which is several times as quick."""
    lines = "==\n".join([*tokens, ""]).encode().translate(_FROM_URL_SAFE).split(b"\n")[:-1]
    if len(lines) != len(tokens):
        raise ValueError("a token is damaged")
    decode = msgspec.msgpack.Decoder(_Numbered).decode
    return [decode(each[1 + _SIGNATURE :]).number for each in map(a2b_base64, lines)]


def _signatures(keyed: blake2b, payloads: list[bytes]) -> list[bytes]:
    signatures, copy = [], keyed.copy
    for payload in payloads:
        hasher = copy()
        hasher.update(payload)
        signatures.append(hasher.digest())
    return signatures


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
