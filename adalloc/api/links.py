"""The URLs that an ad reports to. Each ends with a token, which is all that a notice needs."""

import re
from functools import lru_cache

from starlette.requests import Request

from adalloc.api.http import header
from adalloc.engine.billing.holds import Hold
from adalloc.engine.billing.tokens import Signer
from adalloc.model.notice import NoticeType
from adalloc.settings import Settings

NOTICES = "/v1/notices"
NO_HOLD = -1  # the number in a token whose notices count for nothing

_HOST = re.compile(rb"[A-Za-z0-9._:\[\]-]{1,260}")


class Links:
    def __init__(self, signer: Signer) -> None:
        self.signer = signer

    def token_for(self, campaign: str, ad: str | None = None) -> str:
        """Make a token that bills nothing, for a decision with none. Its click still leads on."""
        return self.signer.sign(
            Hold(
                source="",
                number=NO_HOLD,
                time=0,
                decision="",
                campaign=campaign,
                day=0,
                advertiser=None,
                advertiser_day=0,
                per_click=False,
                price_micros=0,
                held_micros=0,
                ad=ad,
            )
        )

    def billing_url(self, base: str, token: str) -> str:
        """Make OpenRTB's `burl`. Its seal keeps a price from being put on any other token."""
        return f"{base}{NOTICES}/billed/{self.signer.seal(token)}/cpm=${{AUCTION_PRICE}}/{token}"


def notice_url(base: str, kind: NoticeType, token: str) -> str:
    return f"{base}{NOTICES}/{kind}/{token}"


def base_url(request: Request, settings: Settings) -> str:
    """Where the caller can reach us. It goes into markup, so an odd Host is not believed."""
    if settings.api_url:
        return settings.api_url.rstrip("/")
    return _base_url(request.scope["scheme"], header(request, b"host"), settings.api_address)


@lru_cache(maxsize=16)
def _base_url(scheme: str, host: bytes, address: str) -> str:
    return f"{scheme}://{host.decode() if _HOST.fullmatch(host) else address}"
