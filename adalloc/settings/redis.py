"""Where Redis is, and how to use it."""

from pydantic import BaseModel, FilePath, SecretStr

from adalloc.settings.fields import Name, setting

PASSWORDS = ("redis_password", "redis_sentinel_password")


class RedisSettings(BaseModel):
    redis_url: SecretStr = setting(
        SecretStr("redis://127.0.0.1:6379/0"),
        "Redis or Valkey, any nodes of a Cluster, or redis+sentinel://host,host/NAME; "
        "rediss turns on TLS.",
    )
    redis_username: str | None = setting(None, "ACL user, if not in the URL.")
    redis_password: SecretStr | None = setting(None, "Password, if not in the URL.")
    redis_sentinel_username: str | None = setting(None, "ACL user of the Sentinels.")
    redis_sentinel_password: SecretStr | None = setting(None, "Password of the Sentinels.")
    redis_min_replicas: int = setting(
        0,
        "Publish decisions only once every online replica, and at least this many, has the "
        "charges; 0 waits for none.",
        ge=0,
    )
    redis_ca_file: FilePath | None = setting(None, "Authority that signed Redis's certificate.")
    redis_cert_file: FilePath | None = setting(None, "Client certificate for Redis.")
    redis_key_file: FilePath | None = setting(None, "Key of that certificate.")
    namespace: Name = setting("adalloc", "Prefix of all Redis keys; one for each deployment.")
