"""Where Kafka is, and how to use it."""

from typing import Literal

from pydantic import BaseModel, FilePath, SecretStr

from adalloc.settings.fields import Name, setting

PASSWORDS = ("kafka_sasl_password", "kafka_options")


class KafkaSettings(BaseModel):
    kafka_bootstrap: str = setting("127.0.0.1:9092", "Brokers, as host:port[,host:port].")
    kafka_client: Literal["auto", "kafka-python", "confluent"] = setting(
        "auto", "Client library; auto picks confluent if it is installed."
    )
    kafka_group: Name | None = setting(None, "Consumer group; the namespace by default.")
    kafka_session_timeout_ms: int = setting(
        10_000, "How long a silent worker keeps its partitions.", ge=1000, le=300_000
    )
    kafka_security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = setting(
        "PLAINTEXT", "Whether to use TLS, SASL or both."
    )
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = (
        setting("PLAIN", "SASL mechanism.")
    )
    kafka_sasl_username: str | None = setting(None, "SASL user, or OAuth client id.")
    kafka_sasl_password: SecretStr | None = setting(None, "SASL password, or OAuth client secret.")
    kafka_oauth_token_url: str | None = setting(
        None, "Where OAUTHBEARER's tokens are granted.", pattern=r"^https?://[^\s/@]+(/\S*)?$"
    )
    kafka_oauth_token_file: FilePath | None = setting(
        None, "File that holds a fresh OAuth token, in place of that URL."
    )
    kafka_oauth_scope: str | None = setting(None, "Scope to ask a token for.")
    kafka_oauth_extensions: str | None = setting(None, "SASL extensions, as name=value,name=value.")
    kafka_ca_file: FilePath | None = setting(
        None, "Authority that signed the brokers' certificates."
    )
    kafka_cert_file: FilePath | None = setting(None, "Client certificate for Kafka.")
    kafka_key_file: FilePath | None = setting(None, "Key of that certificate.")
    kafka_options: SecretStr | None = setting(
        None, "Further options of the client, as name=value,name=value."
    )
    impressions_topic: Name = setting("impressions", "Topic of events.")
    decisions_topic: Name = setting("decisions", "Topic of decisions.")
    dead_topic: Name = setting("impressions-dead", "Topic of invalid records.")
    notices_topic: Name = setting("notices", "Topic of notices, if any campaign needs them.")
    charges_topic: Name = setting("charges", "Topic of what those notices billed.")
    changes_topic: Name | None = setting(
        None, "Topic of edits and credits; by default the decisions topic and -changes."
    )
