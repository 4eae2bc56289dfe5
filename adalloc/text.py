"""Users' text, made safe to show or easy to compare."""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from itertools import islice

_UNSEEN = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))  # they take no room on a screen


def printable(text: str) -> str:
    """With line breaks and control codes spelt out, so that none can forge a line or a colour."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}{'' if clause.endswith('?') else '.'}"


def with_name(campaign_id: str, name: str | None) -> str:
    return f"{campaign_id} ({name})" if name else campaign_id


def quoted(value: object) -> str:
    """A user's value for a message: in quotes if it is text, and never long."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def listed(values: Collection[str], most: int = 5) -> str:
    """The first few of a user's values, for a message."""
    shown = ", ".join(map(quoted, islice(values, most)))
    return f"{shown} and {len(values) - most:,} more" if len(values) > most else shown


def squashed(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


@lru_cache(maxsize=1 << 14)
def folded(text: str) -> str:
    """Without its case, spacing and Unicode form. Accents stay, since they can change a word."""
    plain = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return "".join(plain.translate(_UNSEEN).split())
