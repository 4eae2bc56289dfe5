"""The HTTP API. Only `adalloc api` needs these."""

from pydantic import BaseModel, SecretStr

from adalloc.settings.fields import Address, Name, setting

PASSWORDS = ("api_key", "admin_key")


class ApiSettings(BaseModel):
    api_address: Address = setting("127.0.0.1:8080", "host:port of `adalloc api`.")
    api_url: str | None = setting(
        None,
        "Where browsers reach it, for notices' URLs; by default the host that was asked.",
        pattern=r"^https?://[A-Za-z0-9._:\[\]-]+(/[A-Za-z0-9._~/-]*)?$",
    )
    api_key: SecretStr | None = setting(None, "Key for decisions; needed except on loopback.")
    admin_key: SecretStr | None = setting(None, "Key for campaigns and delivery; off without it.")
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
