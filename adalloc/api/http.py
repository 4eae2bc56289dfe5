"""What all routes share: keys, bodies and errors."""

import zlib
from hashlib import blake2s
from hmac import compare_digest

import msgspec
from pydantic import SecretStr
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from adalloc.engine.loop import OvertakenError
from adalloc.errors import (
    AdallocError,
    ConflictError,
    ForbiddenError,
    HaltedError,
    InputError,
    NotFoundError,
    UnavailableError,
)
from adalloc.formats.codecs.base import describe
from adalloc.formats.codecs.limits import TooLargeError
from adalloc.model.crawlers import is_crawler
from adalloc.model.event import MAX_RECORD_BYTES

JSON = "application/json"
_GZIP = 16 + zlib.MAX_WBITS
_STATUS_OF = {ForbiddenError: 403, NotFoundError: 404, ConflictError: 409}


class TryAgainError(UnavailableError):
    """Its message names no server, so a caller may be told it. Other causes go only to the log."""


class _AnyText(PathConvertor):
    """Starlette's `path` stops at a line break, which a campaign's id may hold."""

    regex = "(?s:.*)"


register_url_convertor("text", _AnyText())


class Key:
    """Digests are compared, so that the time taken tells nothing, not even the key's length."""

    def __init__(self, key: SecretStr | None) -> None:
        self._digest = _digest(key.get_secret_value().encode()) if key else None

    def require(self, request: Request, in_query: str | None = None) -> None:
        """Refuse a request that lacks the key. With no key set, anyone passes."""
        if self._digest is None or compare_digest(_digest(bearer_key(request)), self._digest):
            return
        if not (in_query and compare_digest(_digest(in_query.encode()), self._digest)):
            raise wrong_key()


def bearer_key(request: Request) -> bytes:
    """Return the key of the Authorization header, which is empty if none was sent."""
    scheme, _, given = header(request, b"authorization").partition(b" ")
    return given.strip() if scheme.lower() == b"bearer" else b""


def status_of(error: InputError) -> int:
    return next((status for kind, status in _STATUS_OF.items() if isinstance(error, kind)), 400)


def wrong_key() -> HTTPException:
    cause = "the key is missing or wrong: send it as Authorization: Bearer KEY"
    return HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


def header(request: Request, name: bytes) -> bytes:
    """Return a header, or nothing if it is absent. Starlette's lookup is several times slower."""
    for each, value in request.scope["headers"]:
        if each == name:
            return value  # type: ignore[no-any-return]
    return b""


def is_from_crawler(request: Request) -> bool:
    return is_crawler(header(request, b"user-agent").decode("latin-1"))


def listed_tags(request: Request, name: str) -> set[str]:
    """Read the tags of If-Match or If-None-Match. A proxy that compresses marks a tag as weak."""
    tags = ",".join(request.headers.getlist(name)).split(",")
    return {each.strip().removeprefix("W/").strip('"') for each in tags} - {""}


def unless_unchanged(request: Request, answer: Response) -> Response:
    """The answer to a GET with an ETag, or 304 if the caller has it already."""
    tag = answer.headers.setdefault("ETag", f'"{blake2s(answer.body, digest_size=8).hexdigest()}"')
    if {tag.strip('"'), "*"} & listed_tags(request, "if-none-match"):
        return Response(None, 304, {"ETag": tag})
    return answer


async def read_body(request: Request) -> bytes:
    """Read the body, and unzip it if need be. No more than the limit is held, in either form."""
    encoding = header(request, b"content-encoding").strip().lower()
    if encoding not in (b"", b"identity", b"gzip", b"x-gzip"):
        raise HTTPException(415, "Content-Encoding must be gzip, or absent")
    if int(header(request, b"content-length") or 0) > MAX_RECORD_BYTES:
        raise too_large()
    body, has_more = b"", True
    while has_more:
        message = await request.receive()
        if message["type"] != "http.request":
            raise HTTPException(400, "the body was cut short")
        body, has_more = body + message["body"], message.get("more_body", False)
        if len(body) > MAX_RECORD_BYTES:
            raise too_large()
    return _unzipped(body) if encoding.endswith(b"gzip") else body


def not_valid(error: Exception) -> HTTPException:
    """Make the refusal for one of the errors of `formats.codecs.base.NOT_VALID`."""
    return HTTPException(413 if isinstance(error, TooLargeError) else 400, describe(error))


def too_large() -> HTTPException:
    return HTTPException(413, f"the body is over the limit of {MAX_RECORD_BYTES:,} bytes")


def cause_for_callers(error: Exception) -> str:
    """Why a request got 503, without the addresses of Redis and Kafka."""
    if isinstance(error, TryAgainError | OvertakenError):
        return str(error)
    if isinstance(error, HaltedError):
        return "the ledger is halted for a repair, such as `ledger rebuild`: the log says which"
    if isinstance(error, AdallocError):
        return "Redis or Kafka cannot be used: the log says why"
    return "an internal error: see the log"


def as_json(content: object, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(content), status, headers, JSON)


def _digest(key: bytes) -> bytes:
    return blake2s(key).digest()


def _unzipped(packed: bytes) -> bytes:
    stream = zlib.decompressobj(_GZIP)
    try:
        body = stream.decompress(packed, MAX_RECORD_BYTES + 1)
    except zlib.error as error:
        raise HTTPException(400, f"the body is not valid gzip: {error}") from None
    if len(body) > MAX_RECORD_BYTES:
        raise too_large()
    if not stream.eof or stream.unused_data:
        raise HTTPException(400, "the body is not one whole gzip stream")
    return body
