"""Every setting. Each is a variable ADALLOC_NAME and, unless a password, a flag --name."""

import os
from pathlib import Path
from typing import Any, Literal

from pydantic import SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from adalloc.errors import InputError
from adalloc.settings import api, codecs, kafka, redis, reports
from adalloc.settings.api import ApiSettings
from adalloc.settings.codecs import CodecSettings
from adalloc.settings.console import ConsoleSettings
from adalloc.settings.fields import Address, setting
from adalloc.settings.files import FileSettings
from adalloc.settings.kafka import KafkaSettings
from adalloc.settings.redis import RedisSettings
from adalloc.settings.reports import ReportSettings

PREFIX = "ADALLOC_"
PASSWORDS: tuple[str, ...] = (*redis.PASSWORDS, *kafka.PASSWORDS, *codecs.PASSWORDS, *api.PASSWORDS)
PASSWORDS += (*reports.PASSWORDS, "user_hash_key", "token_keys")
SECRETS = ("redis_url", *PASSWORDS)


# Listed last first: that is the order in which their fields come.
class Settings(
    ReportSettings,
    ConsoleSettings,
    ApiSettings,
    FileSettings,
    CodecSettings,
    KafkaSettings,
    RedisSettings,
    BaseSettings,
):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    allocator: str = setting("adaptive", "Allocator, with any options: greedy:remainder=true.")
    seed: int = setting(0, "Seed for splitting ties.", ge=0, lt=2**53)
    batch_size: int = setting(10_000, "Most records in one commit.", ge=1, le=50_000)
    duplicate_window: int = setting(
        100_000, "Events of each partition within which a repeated id is dropped.", ge=1
    )
    max_invalid_share: float = setting(
        0.5,
        "Stop when more than this share of recent records is invalid; 1 never stops.",
        ge=0,
        le=1,
    )
    max_hours_ahead: int = setting(
        24, "Events dated further than this past the wall clock are refused.", ge=1, le=10**7
    )
    user_hash_key: SecretStr | None = setting(
        None, "Key for hashing user ids; by default a random one kept in Redis."
    )
    hold_seconds: int = setting(
        300, "How long a decision holds money for its notice.", ge=1, le=3600
    )
    notice_hours: int = setting(24, "How long a notice counts.", ge=2, le=24 * 30)
    repeat_click_seconds: int = setting(
        60, "A user's clicks on one ad within this time count once; 0 counts all.", ge=0, le=86_400
    )
    click_credit_days: int = setting(
        7, "How long a click may be credited with a purchase.", ge=1, le=30
    )
    view_credit_hours: int = setting(
        0, "How long an impression of a product's ad may be credited with one.", ge=0, le=24 * 30
    )
    token_keys: SecretStr | None = setting(
        None, "Keys for tokens, by commas: the first signs. By default a random one kept in Redis."
    )
    sample_size: int = setting(2048, "Events sampled in each quarter of an hour.", ge=16)
    calendar: Path | None = setting(
        None, "TOML file of unusual days and hours. The trainer reads it again in every round."
    )
    train_interval: float = setting(
        60, "Seconds after which new traffic is trained on, if no quarter hour ends sooner.", gt=0
    )

    http_address: Address | None = setting(
        None, "host:port for metrics and health; 127.0.0.1:9464 for serve and :9465 for train."
    )
    campaign_series: int = setting(
        500, "Most campaigns with series of their own in /metrics.", ge=0
    )
    log_format: Literal["text", "json"] = setting("text", "Log lines as plain text or JSON.")
    log_level: Literal["debug", "info", "warning", "error"] = setting("info", "Least level logged.")

    @property
    def group(self) -> str:
        return self.kafka_group or self.namespace

    @property
    def notices_group(self) -> str:
        return f"{self.group}-notices"

    @property
    def billing_topics(self) -> tuple[str, str]:
        """Needed only once a campaign is billed on impressions or clicks."""
        return self.notices_topic, self.charges_topic

    @property
    def topics(self) -> tuple[str, str, str]:
        return self.impressions_topic, self.decisions_topic, self.dead_topic

    @property
    def api_events_topic(self) -> str:
        return self.api_topic or f"{self.impressions_topic}-api"

    @property
    def changes_topic_name(self) -> str:
        return self.changes_topic or f"{self.decisions_topic}-changes"

    @property
    def all_topics(self) -> tuple[str, ...]:
        return self.topics + self.billing_topics


def default_text(name: str) -> str:
    """A setting's default as it would be typed; empty if it has none."""
    default = Settings.model_fields[name].default
    if isinstance(default, SecretStr):
        return default.get_secret_value()
    return "" if default is None else str(default)


def load_settings(**given: Any) -> Settings:
    """What is given, then the environment. ADALLOC_NAME_FILE names a file that holds a secret."""
    for name in SECRETS:
        variable = f"{PREFIX}{name.upper()}_FILE"
        if name not in given and (path := os.environ.get(variable)):
            try:
                given[name] = Path(path).read_text(encoding="utf-8").rstrip("\r\n")
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", "it is not UTF-8")
                raise InputError(f"{variable}: cannot read {path}: {cause}") from None
    try:
        return Settings(**given)
    except ValidationError as error:
        # The values stay out of the message: one might be a secret.
        faults = (
            f"{PREFIX}{str(each['loc'][0]).upper()}: {each['msg'].removeprefix('Value error, ')}"
            for each in error.errors()
        )
        raise InputError("\n".join(faults)) from None
