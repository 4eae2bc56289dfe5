"""Log lines on standard error, as plain text or JSON, one line a record and with no secrets."""

import json
import logging
from contextlib import suppress
from urllib.parse import parse_qs, unquote, urlsplit

from adalloc.model.periods import rfc3339
from adalloc.settings import PASSWORDS, Settings
from adalloc.text import printable

_SHORTEST_SECRET = 4  # hiding every "a" would say more than it hid


class _Formatter(logging.Formatter):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._as_json = settings.log_format == "json"
        self._secrets = _secrets(settings)

    def format(self, record: logging.LogRecord) -> str:
        message = super().format(record)
        for secret in self._secrets:
            message = message.replace(secret, "***")
        time, level = rfc3339(int(record.created * 1000)), record.levelname.lower()
        if self._as_json:
            return json.dumps(
                {"time": time, "level": level, "logger": record.name, "message": message}
            )
        return f"{time} {level:7} {printable(message)}"


def set_up_logs(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("adalloc").setLevel(settings.log_level.upper())
    # The clients report every retry. What needs acting on reaches adalloc as an error.
    debugging = settings.log_level == "debug"
    logging.getLogger("kafka").setLevel(logging.INFO if debugging else logging.CRITICAL + 1)


def _secrets(settings: Settings) -> list[str]:
    held = (getattr(settings, name) for name in PASSWORDS)
    secrets = [each.get_secret_value() for each in held if each]
    with suppress(ValueError):
        url = urlsplit(settings.redis_url.get_secret_value())
        secrets += [url.password or "", unquote(url.password or "")]
        secrets += parse_qs(url.query).get("password", [])
    # Longest first: hiding one that is part of another would leave the rest of that one in view.
    return sorted((each for each in secrets if len(each) >= _SHORTEST_SECRET), key=len)[::-1]
