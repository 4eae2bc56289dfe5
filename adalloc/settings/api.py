"""The HTTP API. Only `adalloc api` needs these."""

import re
from typing import Literal

from pydantic import BaseModel, PositiveInt, SecretStr, field_validator

from adalloc.settings.fields import Address, Name, setting

PASSWORDS = ("api_key", "admin_key", "admin_keys")
KEY_NAME = re.compile(r"[\w.@+ -]{1,64}")


class ApiSettings(BaseModel):
    api_address: Address = setting("127.0.0.1:8080", "host:port of `adalloc api`.")
    api_processes: PositiveInt | Literal["auto"] = setting(
        1, "Processes that share that address; auto starts one for each core."
    )
    api_url: str | None = setting(
        None,
        "Where browsers reach it, for notices' URLs; by default the host that was asked.",
        pattern=r"^https?://[A-Za-z0-9._:\[\]-]+(/[A-Za-z0-9._~/-]*)?$",
    )
    api_key: SecretStr | None = setting(None, "Key for decisions; needed except on loopback.")
    admin_key: SecretStr | None = setting(None, "Key for editing and delivery, named admin.")
    admin_keys: SecretStr | None = setting(
        None, "More such keys, as name=key,name=key. With neither setting, those routes are off."
    )
    api_origins: str | None = setting(
        None, "Sites whose pages may ask for decisions: https://a.example,https://b.example, or *."
    )
    api_topic: Name | None = setting(
        None, "Topic of the events decided over HTTP; by default the impressions topic and -api."
    )
    api_queue: int = setting(2000, "Most requests that wait for a commit; more get 503.", ge=1)
    api_backlog_mb: float = setting(
        256, "Most megabytes that wait in Redis for Kafka; then requests get 503.", gt=0
    )
    api_answers_mb: float = setting(
        256, "Most megabytes of answers kept in Redis for repeats; then the oldest go early.", gt=0
    )
    api_client_timeout: float = setting(
        10, "Seconds for a client to send a request, or to take its answer.", gt=0
    )

    @field_validator("admin_keys")
    @classmethod
    def _keys_have_names(cls, keys: SecretStr | None) -> SecretStr | None:
        for number, (name, key) in enumerate(_named(keys), 1):
            if not (key.strip("=") and KEY_NAME.fullmatch(name)):
                raise ValueError(f"entry {number} is not a name and a key, like alice=KEY")
        return keys

    @property
    def named_admin_keys(self) -> list[tuple[str, SecretStr]]:
        """A name may have two keys, while one replaces the other."""
        unnamed = [("admin", self.admin_key)] if self.admin_key else []
        return unnamed + [(name, SecretStr(key)) for name, key in _named(self.admin_keys)]


def _named(keys: SecretStr | None) -> list[tuple[str, str]]:
    entries = re.split(r"[,\n]", keys.get_secret_value()) if keys else []
    pairs = (each.partition("=") for each in entries if each.strip())
    return [(name.strip(), key.strip()) for name, _, key in pairs]
