"""Every setting. Each is a variable ADALLOC_NAME and, unless a password, a flag --name."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, FilePath, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from adalloc.errors import InputError

PREFIX = "ADALLOC_"
PASSWORDS = ("redis_password", "kafka_sasl_password", "user_hash_key")
SECRETS = ("redis_url", *PASSWORDS)


def _host_and_port(address: str) -> str:
    _, colon, port = address.rpartition(":")
    if not (colon and port.isdecimal() and int(port) < 65536):
        raise ValueError("write it as host:port, like 127.0.0.1:9464")
    return address


Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")]
Address = Annotated[str, AfterValidator(_host_and_port)]


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    redis_url: SecretStr = _setting(
        SecretStr("redis://127.0.0.1:6379/0"), "Redis or Valkey; rediss:// turns on TLS."
    )
    redis_username: str | None = _setting(None, "ACL user, if not in the URL.")
    redis_password: SecretStr | None = _setting(None, "Password, if not in the URL.")
    redis_ca_file: FilePath | None = _setting(None, "Authority that signed Redis's certificate.")
    redis_cert_file: FilePath | None = _setting(None, "Client certificate for Redis.")
    redis_key_file: FilePath | None = _setting(None, "Key of that certificate.")
    namespace: Name = _setting("adalloc", "Prefix of all Redis keys; one for each deployment.")

    kafka_bootstrap: str = _setting("127.0.0.1:9092", "Brokers, as host:port[,host:port].")
    kafka_client: Literal["auto", "kafka-python", "confluent"] = _setting(
        "auto", "auto is confluent if it is installed."
    )
    kafka_group: Name | None = _setting(None, "Consumer group; the namespace by default.")
    kafka_session_timeout_ms: int = _setting(
        10_000, "How long a silent worker keeps its partitions.", ge=1000, le=300_000
    )
    kafka_security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = _setting(
        "PLAINTEXT", "TLS and SASL."
    )
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = _setting(
        "PLAIN", "SASL mechanism."
    )
    kafka_sasl_username: str | None = _setting(None, "SASL user.")
    kafka_sasl_password: SecretStr | None = _setting(None, "SASL password.")
    kafka_ca_file: FilePath | None = _setting(None, "Authority that signed the brokers'.")
    kafka_cert_file: FilePath | None = _setting(None, "Client certificate for Kafka.")
    kafka_key_file: FilePath | None = _setting(None, "Key of that certificate.")
    impressions_topic: Name = _setting("impressions", "Topic of events.")
    decisions_topic: Name = _setting("decisions", "Topic of decisions.")
    dead_topic: Name = _setting("impressions-dead", "Topic of invalid records.")

    allocator: str = _setting("adaptive", "Allocator, with any options: greedy:remainder=true.")
    seed: int = _setting(0, "Seed for splitting ties.", ge=0, lt=2**53)
    input_format: Literal["events", "openrtb"] = _setting("events", "What a record holds.")
    currency: str = _setting("USD", "The currency that OpenRTB floors must be in.")
    batch_size: int = _setting(10_000, "Most records in one commit.", ge=1, le=50_000)
    duplicate_window: int = _setting(
        100_000, "Events of each partition within which a repeated id is dropped.", ge=1
    )
    max_invalid_share: float = _setting(
        0.5,
        "Stop when more than this share of recent records is invalid; 1 never stops.",
        ge=0,
        le=1,
    )
    user_hash_key: SecretStr | None = _setting(
        None, "Key for hashing user ids; by default a random one kept in Redis."
    )
    sample_size: int = _setting(2048, "Events sampled in each quarter of an hour.", ge=16)
    train_interval: float = _setting(
        60, "Seconds after which new traffic is trained on, if no quarter hour ends sooner.", gt=0
    )

    http_address: Address | None = _setting(
        None, "host:port for metrics and health; 127.0.0.1:9464 for serve and :9465 for train."
    )
    campaign_series: int = _setting(
        500, "Most campaigns with series of their own in /metrics.", ge=0
    )
    log_format: Literal["text", "json"] = _setting("text", "Log lines as plain text or JSON.")
    log_level: Literal["debug", "info", "warning", "error"] = _setting(
        "info", "Least level logged."
    )

    @property
    def group(self) -> str:
        return self.kafka_group or self.namespace

    @property
    def topics(self) -> tuple[str, str, str]:
        return self.impressions_topic, self.decisions_topic, self.dead_topic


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
