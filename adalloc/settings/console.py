"""The web console. Only `adalloc console` needs these."""

from ipaddress import IPv4Network, IPv6Network, ip_network

from pydantic import BaseModel, field_validator

from adalloc.settings.fields import Address, setting


class ConsoleSettings(BaseModel):
    console_address: Address = setting("127.0.0.1:8090", "host:port of `adalloc console`.")
    console_url: str | None = setting(
        None,
        "Where browsers reach it, behind a proxy. With https, its cookie is sent only over TLS.",
        pattern=r"^https?://[A-Za-z0-9._:\[\]-]+/?$",
    )
    console_user_header: str | None = setting(
        None,
        "For single sign-on: the header in which a proxy names the user.",
        pattern=r"^[A-Za-z0-9-]+$",
    )
    console_proxies: str | None = setting(
        None, "The only addresses whose header is believed, as 10.0.0.5,10.1.0.0/16."
    )
    console_session_hours: float = setting(12, "How long a sign-in lasts.", gt=0, le=24 * 30)

    @field_validator("console_proxies")
    @classmethod
    def _proxies_are_networks(cls, written: str | None) -> str | None:
        _networks(written)
        return written

    @property
    def trusted_proxies(self) -> list[IPv4Network | IPv6Network]:
        return _networks(self.console_proxies)


def _networks(written: str | None) -> list[IPv4Network | IPv6Network]:
    return [ip_network(each.strip()) for each in (written or "").split(",") if each.strip()]
