"""Facts, and the reports that are made from them."""

import re
from typing import Literal

from pydantic import BaseModel, SecretStr, field_validator

from adalloc.settings.fields import setting

# An attribute's name becomes part of a column's, in every engine that reads the facts.
ATTRIBUTE_NAME = re.compile(r"[A-Za-z0-9_.-]{1,64}")
PASSWORDS = ("s3_secret_key",)
_MOST_ATTRIBUTES = 32
_PERSONAL = ("user", "user_id", "uid", "ifa", "ip", "email")


class ReportSettings(BaseModel):
    facts: str | None = setting(None, "Where facts are kept: a folder, or s3://bucket/prefix.")
    facts_attributes: str = setting(
        "placement,country,device,keyword,size",
        "Attributes that decisions carry, for reports; or none.",
    )
    facts_interval: float = setting(10, "Seconds between the recorder's writes.", gt=0, le=300)
    s3_endpoint: str | None = setting(None, "URL of an S3-compatible store; by default AWS's.")
    s3_region: str = setting("us-east-1", "The bucket's region.")
    s3_credentials: Literal["keys", "aws"] = setting(
        "keys", "Use the access key below, or whatever the AWS SDK finds, such as a role."
    )
    s3_access_key: str | None = setting(None, "The id of the key for the bucket.")
    s3_secret_key: SecretStr | None = setting(None, "The secret of that key.")
    report_seconds: float = setting(30, "Longest time that a report may take.", gt=0, le=86_400)
    report_memory_mb: int = setting(512, "Most megabytes for a report's query.", ge=1, le=10**7)

    @field_validator("facts_attributes")
    @classmethod
    def _names_suit_columns(cls, written: str) -> str:
        names = _names(written)
        for name in names:
            if not ATTRIBUTE_NAME.fullmatch(name):
                raise ValueError(f"{name!r} is not 1 to 64 letters, digits, dots, - and _")
            if name.lower() in _PERSONAL:
                raise ValueError(f"{name!r} names a person, and facts hold no user's id")
        if len({name.lower() for name in names}) < len(names):
            raise ValueError("a name is there twice, or differs from another only in case")
        if len(names) > _MOST_ATTRIBUTES:
            raise ValueError(f"at most {_MOST_ATTRIBUTES} attributes can be recorded")
        return written

    @property
    def recorded_attributes(self) -> tuple[str, ...]:
        return _names(self.facts_attributes)


def _names(written: str) -> tuple[str, ...]:
    names = tuple(filter(None, map(str.strip, written.split(","))))
    return () if names == ("none",) else names
