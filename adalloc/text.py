"""Users' text, made safe to show."""


def printable(text: str) -> str:
    """With line breaks and control codes spelt out, so that none can forge a line or a colour."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}{'' if clause.endswith('?') else '.'}"


def with_name(campaign_id: str, name: str | None) -> str:
    return f"{campaign_id} ({name})" if name else campaign_id
