"""One request, as a page sees it, and the ways to answer it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hmac import compare_digest
from typing import Generic, NamedTuple, TypeVar
from urllib.parse import urlencode

from jinja2 import Environment
from starlette.datastructures import FormData
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response

from adalloc.api.http import unless_unchanged
from adalloc.console.board import StatusBoard
from adalloc.errors import ForbiddenError
from adalloc.ledger.redis.access import Access
from adalloc.model.periods import to_datetime
from adalloc.model.roles import User
from adalloc.monitor import wording
from adalloc.monitor.templates import template_environment
from adalloc.settings import Settings

T = TypeVar("T")

ROWS_ON_A_PAGE = 50
# A link says what has just been done by one of these names, so it can put no words on a page.
_DONE = {
    "saved": "Saved.",
    "booked": "Booked.",
    "unchanged": "Nothing was changed.",
    "paused": "Paused. It wins nothing more until it is resumed.",
    "resumed": "Resumed.",
    "credited": "The balance has been changed.",
    "counted": "That reference was counted before, so the balance is unchanged.",
    "loaded": "The file has been loaded.",
    "undone": "Undone. That is a change too, and can itself be undone.",
    "revoked": "Revoked.",
}


class Identity(NamedTuple):
    user: User
    token: str  # which its forms carry
    can_sign_out: bool

    def require_token(self, given: object) -> None:
        if not compare_digest(str(given).encode(errors="replace"), self.token.encode()):
            raise ForbiddenError("that form is not from this sign-in: open it again, and resend it")


@dataclass(frozen=True)
class Slice(Generic[T]):
    """One page of a long list."""

    rows: Sequence[T]
    first: int  # counted from 1
    total: int
    earlier: str | None  # links
    later: str | None


@dataclass(frozen=True)
class Visit:
    request: Request
    form: FormData
    who: Identity
    access: Access
    board: StatusBoard
    settings: Settings

    @property
    def user(self) -> User:
        return self.who.user

    def asked(self, name: str, default: str = "") -> str:
        """Read a parameter of the query string. Ids travel there, since a path or a form would
        alter some."""
        return self.request.query_params.get(name, default)

    def posted(self, name: str) -> str:
        value = self.form.get(name, "")
        return value.replace("\r\n", "\n") if isinstance(value, str) else ""

    def page(self, template: str, status: int = 200, /, **context: object) -> Response:
        done, here = _DONE.get(self.asked("done")), self.request.url.path
        return page(template, self.who, status, done=done, here=here, **context)

    def slice_of(self, rows: Sequence[T]) -> Slice[T]:
        asked, last = self.asked("page"), max(len(rows) - 1, 0) // ROWS_ON_A_PAGE + 1
        number = min(max(whole_number(asked) or 1, 1), last)
        kept = [(n, v) for n, v in self.request.query_params.multi_items() if n != "page"]

        def to(other: int) -> str | None:
            return f"?{urlencode([*kept, ('page', other)])}" if 1 <= other <= last else None

        start = (number - 1) * ROWS_ON_A_PAGE
        shown = rows[start : start + ROWS_ON_A_PAGE]
        return Slice(shown, start + 1, len(rows), to(number - 1), to(number + 1))


def whole_number(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def go_to(path: str, **query: object) -> Response:
    return RedirectResponse(link(path, **query), 303)


def attachment(content: bytes, name: str, media_type: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, headers=headers, media_type=media_type)


def page(template: str, who: Identity | None, status: int, /, **context: object) -> Response:
    usual = {"who": who, "user": who and who.user, "done": None, "here": ""}
    return HTMLResponse(rendered(template, **usual | context), status)


def rendered(template: str, **context: object) -> str:
    return _templates().get_template(template).render(context)


async def stylesheet(request: Request) -> Response:
    style = rendered("base.css") + "\n" + rendered("console.css")
    answer = Response(style, headers={"Cache-Control": "no-cache"}, media_type="text/css")
    return unless_unchanged(request, answer)


@cache
def _templates() -> Environment:
    environment = template_environment(__package__)
    environment.globals.update(link=link, wording=wording)
    environment.filters["moment"] = _moment
    return environment


def _moment(millis: int) -> str:
    moment = to_datetime(millis)
    return f"{wording.day_text(moment.date())}, {moment:%H:%M} UTC"
