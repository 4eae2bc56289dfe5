"""/v1/products: pause a product in every campaign, as when it is out of stock."""

from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.http import as_json
from adalloc.ledger.redis.access import Access
from adalloc.model.campaign import Status
from adalloc.model.edits import with_product_status


def list_paused(access: Access, _request: Request, _: bytes) -> Response:
    paused = sorted(access.document().paused_products)
    return as_json({"products": [{"id": each, "status": "paused"} for each in paused]})


def pause(access: Access, request: Request, _: bytes) -> Response:
    return _set_status(access, request.path_params["id"], "paused")


def resume(access: Access, request: Request, _: bytes) -> Response:
    return _set_status(access, request.path_params["id"], "active")


def _set_status(access: Access, product: str, status: Status) -> Response:
    access.edit(lambda _: with_product_status([product], status))
    return as_json({"id": product, "status": status})
