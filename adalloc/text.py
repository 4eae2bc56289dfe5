"""Users' text, made safe to show or easy to compare."""

import re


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


def squashed(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())
