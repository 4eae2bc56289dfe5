"""POST /v1/purchases. Once it is answered, what the purchase credits is in Redis."""

import time

from starlette.requests import Request
from starlette.responses import Response

from adalloc.api.committer import Committer
from adalloc.api.http import Key, not_valid, read_body
from adalloc.api.jobs import Report
from adalloc.engine.billing.settlement import Checkout
from adalloc.formats.codecs.base import NOT_VALID
from adalloc.formats.codecs.notices import decode_purchase, time_of, user_of
from adalloc.settings import Settings


class Purchases:
    def __init__(self, settings: Settings, committer: Committer) -> None:
        self._key, self._committer = Key(settings.api_key), committer

    async def post(self, request: Request) -> Response:
        self._key.require(request)
        try:
            purchase = decode_purchase(await read_body(request))
        except NOT_VALID as error:
            raise not_valid(error) from None
        if (user := user_of(purchase.user)) and purchase.consent is not False:
            made = time_of(purchase.ts) or time.time_ns() // 1_000_000
            await self._committer.submit(Report(Checkout.of(purchase, user, made)))
        return Response(None, 204)
