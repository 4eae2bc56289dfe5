"""What an edit changes, as lines for people."""

from typing import Any

from adalloc.cli.terminal import say
from adalloc.model.campaign import Targeting
from adalloc.model.document import Document
from adalloc.model.edits import Difference, advertiser_differences, campaign_differences
from adalloc.model.money import exact_amount
from adalloc.text import printable, quoted


def show_differences(before: Document, after: Document, most: int | None = None) -> None:
    """Print the changes. Advertisers' come first and in full, since they affect many campaigns."""
    # A file can undo a pause, and that must not be among the changes that are cut off either.
    found = sorted(campaign_differences(before, after), key=lambda each: each.field != "status")
    lines = [*map(advertiser_line, advertiser_differences(before, after))]
    lines += cut(list(map(line, found)), most)
    has_moved = list(before.by_id) != list(after.by_id)
    say(
        "\n".join(map(printable, lines))
        or ("Only the order changes." if has_moved else "No change.")
    )


def cut(lines: list[str], most: int | None) -> list[str]:
    if most is None or len(lines) <= most:
        return lines
    return [*lines[:most], f"and {len(lines) - most:,} more changes"]


def is_loss(difference: Difference) -> bool:
    """Whether an advertiser loses a limit, its time zone or its prepayment."""
    is_gone = difference.after is None or difference.after is False
    return is_gone and difference.field not in (None, "name")


def advertiser_line(difference: Difference) -> str:
    if is_loss(difference):
        field = str(difference.field).removesuffix("_micros")
        return f"! advertiser {difference.record} loses its advertiser_{field}"
    return line(difference._replace(record=f"advertiser {difference.record}"))


def line(difference: Difference) -> str:
    if (field := difference.field) is None:
        return f"{'+' if difference.after else '-'} {difference.record}"
    before, after = (_text(field, each) for each in (difference.before, difference.after))
    what = field.removesuffix("_micros")
    if difference.keyword is not None:
        what += f" [{difference.keyword}]"
    return f"~ {difference.record}: {what} {before} -> {after}"


def _text(field: str, value: Any) -> str:
    from adalloc.formats.files.targeting import targeting_text

    if isinstance(value, Targeting):
        return f"[{targeting_text(value)}]"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if field == "creative":
        return quoted(value)
    if isinstance(value, tuple):
        return f"[{'; '.join(value)}]"
    return exact_amount(value) if field.endswith("_micros") else str(value)
