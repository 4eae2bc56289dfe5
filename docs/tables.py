"""The tables that are made from the code. `python docs/tables.py` writes them into their pages."""

import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from adalloc.monitor.metrics import METRICS
from adalloc.settings import PREFIX, SECRETS, Settings, default_text

_TABLE = re.compile(r"(?<=<!-- made by docs/tables.py -->\n\n)(?:\|.*\n)*")


def metrics() -> list[tuple[str, ...]]:
    rows = [
        (f"`{each.name}`", ", ".join(each.labels), each.kind, each.source, each.help)
        for each in METRICS
    ]
    return [("Metric", "Labels", "Type", "From", "Meaning"), *rows]


def settings() -> list[tuple[str, ...]]:
    rows = [("Variable", "Default", "Meaning")]
    for name, field in Settings.model_fields.items():
        meaning, default = field.description or "", default_text(name)
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {', '.join(f'`{each}`' for each in get_args(field.annotation))}."
        if name in SECRETS:
            meaning += " A [secret](#secrets)."
        rows.append((f"`{PREFIX}{name.upper()}`", default and f"`{default}`", meaning))
    return rows


PAGES = {
    Path(__file__).parent / "operating/monitoring.md": metrics,
    Path(__file__).parent / "operating/configuration.md": settings,
}


def current(page: Path) -> str:
    """The page as it should be."""
    header, *rows = (f"| {' | '.join(row)} |\n" for row in PAGES[page]())
    table = "".join([header, "|---" * (header.count("|") - 1) + "|\n", *rows])
    text, found = _TABLE.subn(lambda _: table, page.read_text("utf-8"))
    if found != 1:
        raise ValueError(f"{page} must mark one place for its table")
    return text


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page), "utf-8")
