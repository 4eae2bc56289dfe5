"""The routes. `api.openapi` describes them, and a test holds the two together."""

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from adalloc.api import openapi
from adalloc.api.admin import Admin
from adalloc.api.bids import BidRoute
from adalloc.api.committer import Committer
from adalloc.api.decisions import DecisionRoute
from adalloc.api.http import as_json, cause_for_callers, status_of, unless_unchanged
from adalloc.api.links import NOTICES
from adalloc.api.notices import NoticeRoutes, PurchaseRoute
from adalloc.api.shop import SHOP, ShopRoutes, shop_error
from adalloc.errors import AdallocError, InputError
from adalloc.formats.codecs.topsort import RefusalError
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings


def routes(settings: Settings, committer: Committer, health: Health, meters: Meters) -> list[Route]:
    described, notices, either = (
        openapi.document(),
        NoticeRoutes(committer, meters),
        ["GET", "POST"],
    )
    shop = ShopRoutes(settings, committer, meters)

    # These need no key, so they do not give the cause, which names servers.
    async def is_ready(_: Request) -> Response:
        return _verdict(health.trouble is None, "not ready: the log says why")

    async def is_alive(_: Request) -> Response:
        return _verdict(health.is_alive, "the main loop is stuck")

    async def describe(request: Request) -> Response:
        return unless_unchanged(request, as_json(described))

    return [
        Route("/v1/decisions", DecisionRoute(settings, committer).post, methods=["POST"]),
        Route("/openrtb2/bid", BidRoute(settings, committer, meters).post, methods=["POST"]),
        Route("/v1/purchases", PurchaseRoute(settings, committer).post, methods=["POST"]),
        Route(SHOP + "/auctions", shop.auctions, methods=["POST"]),
        Route(SHOP + "/auctions/{kind}", shop.other_auctions, methods=["POST"]),
        Route(SHOP + "/events", shop.events, methods=["POST"]),
        Route(NOTICES + "/{type}/{token}", notices.notice, methods=either),
        Route(NOTICES + "/billed/{seal}/cpm={price:text}/{token}", notices.billed, methods=either),
        *(Admin(settings).routes() if settings.named_admin_keys else ()),
        Route("/readyz", is_ready),
        Route("/healthz", is_alive),
        Route("/openapi.json", describe),
    ]


def make_app(settings: Settings, served: list[Route], meters: Meters) -> ASGIApp:
    async def refuse(request: Request, cause: Exception) -> Response:
        if isinstance(error := cause, RefusalError):
            error = HTTPException(400, str(error))
        elif isinstance(error, InputError):
            error = HTTPException(status_of(error), str(error))
        elif not isinstance(error, HTTPException):
            error = HTTPException(503, cause_for_callers(error), {"Retry-After": "1"})
        meters[metrics.API_REFUSALS].labels(error.status_code).inc()
        is_shops = request.scope["path"].startswith(SHOP + "/")
        body = shop_error(error, cause) if is_shops else {"error": error.detail}
        return as_json(body, error.status_code, dict(error.headers or {}))

    async def fail(request: Request, error: Exception) -> Response:
        return await refuse(request, HTTPException(500, cause_for_callers(error)))

    for status in (500, 503):  # so that an alert sees the first
        meters[metrics.API_REFUSALS].labels(status)
    handlers = {HTTPException: refuse, AdallocError: refuse, RefusalError: refuse, Exception: fail}
    app = Starlette(routes=served, exception_handlers=handlers)
    app.router.redirect_slashes = False
    if not settings.api_origins:
        return app
    origins = [each.strip().rstrip("/") for each in settings.api_origins.split(",")]
    return CORSMiddleware(
        app,
        origins,
        allow_methods=["POST"],
        allow_headers=["Authorization", "Content-Encoding", "X-OpenRTB-Version", "X-UA"],
        allow_credentials=True,  # Prebid.js always sends cookies; adalloc reads none
        expose_headers=["X-OpenRTB-Version", "X-Adalloc-Reason"],
    )


def _verdict(is_well: bool, otherwise: str) -> Response:
    return PlainTextResponse("ok\n") if is_well else PlainTextResponse(f"{otherwise}\n", 503)
