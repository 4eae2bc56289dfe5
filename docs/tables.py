"""The reference's tables. `python docs/tables.py` writes each under its mark in a page.

Most come wholly from the code. For fields and reasons the code gives the rows and their order, and
the page keeps what it says of each. A new one gets an empty row, which a test refuses.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

from adalloc import settings
from adalloc.cli.app import app
from adalloc.formats.files.ads import AD_FIELDS
from adalloc.formats.files.columns import FIELDS
from adalloc.model.causes import Cause
from adalloc.model.decision import Decision, Reason
from adalloc.model.event import Event
from adalloc.monitor.metrics import METRICS
from adalloc.monitor.unserved import DIAGNOSES

Rows = list[list[str]]  # the first is the header

PAGES = sorted(Path(__file__).parent.glob("reference/*.md"))
MARKED_TABLE = re.compile(r"(<!-- docs/tables.py: ([\w ]+) -->\n\n)((?:\|.*\n)*)")

_SETTINGS = {
    "redis": settings.RedisSettings.model_fields,
    "kafka": settings.KafkaSettings.model_fields,
    "input": settings.CodecSettings.model_fields,
    "log": settings.FileSettings.model_fields,
    "api": settings.ApiSettings.model_fields,
    "console": settings.ConsoleSettings.model_fields,
    "report": settings.ReportSettings.model_fields,
}
_SETTINGS["other"] = {
    name: field
    for name, field in settings.Settings.model_fields.items()
    if not any(name in group for group in _SETTINGS.values())
}


def _code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _settings(group: str, _: Rows) -> Rows:
    rows = [["Variable", "Meaning"]]
    for name, field in _SETTINGS[group].items():
        meaning = field.description or ""
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {_code(get_args(field.annotation))}."
        if name in settings.SECRETS:
            meaning += " A [secret](#secrets)."
        default = settings.default_text(name)
        rows.append([f"`{settings.PREFIX}{name.upper()}{default and '='}{default}`", meaning])
    return rows


def _metrics(_: Rows, *, of_deployment: bool) -> Rows:
    rows = [["Metric", "Meaning"] if of_deployment else ["Metric", "Type and source", "Meaning"]]
    for each in METRICS:
        if (each.source == "ledger") == of_deployment:
            labels = f"{{{','.join(each.labels)}}}" if each.labels else ""
            origin = [] if of_deployment else [f"{each.kind}, {each.source}"]
            rows.append([f"`{each.name}{labels}`", *origin, each.help])
    return rows


def _argument(parameter: Any) -> str:
    name: str = parameter.metavar or parameter.name.upper()
    return name if parameter.required else f"[{name}]"


def _commands(group: Any, path: str = "") -> Iterator[list[str]]:
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{path}{name} ")
            continue
        own = [each for each in command.params if each.metavar != "VALUE"]  # not the settings
        flags = [each.opts[0] for each in own if each.opts[0].startswith("-")]
        arguments = [_argument(each) for each in own if each.opts[0] not in flags]
        summary = " ".join(command.help.split("\n\n")[0].split())
        yield [f"`{' '.join([path + name, *arguments])}`", summary, _code(flags)]


def _unserved(_: Rows) -> Rows:
    reasons = defaultdict(list)
    for reason, each in DIAGNOSES.items():
        reasons[f"{each.notable:.0%}", f"{each.severe:.0%}"].append(reason)
    header = ["Reason", "Reported from", "A fault for `doctor` from"]
    return [header, *([_code(names), *shares] for shares, names in reasons.items())]


def _described(names: Iterable[str], written: Rows) -> Rows:
    """Give each name a row, with what the page already says of it."""
    header, *rows = written
    said = {name: cells for name, *cells in rows}
    return [header, *([f"`{n}`", *said.get(f"`{n}`", [""] * (len(header) - 1))] for n in names)]


TABLES: dict[str, Callable[[Rows], Rows]] = {
    **{f"{group} settings": partial(_settings, group) for group in _SETTINGS},
    "process metrics": partial(_metrics, of_deployment=False),
    "deployment metrics": partial(_metrics, of_deployment=True),
    "commands": lambda _: [["Command", "Does", "Flags"], *_commands(typer.main.get_command(app))],
    "unserved": _unserved,
    "campaign columns": partial(_described, FIELDS),
    "ad fields": partial(_described, AD_FIELDS),
    "event fields": partial(_described, Event.__struct_fields__),
    "decision fields": partial(_described, ("v", *Decision.__struct_fields__)),
    "reasons": partial(_described, [each.label for each in Reason if each is not Reason.SERVED]),
    "causes": partial(_described, [each.label for each in Cause]),
}


def rows_of(table: str) -> Rows:
    lines = (line for line in table.splitlines() if not line.startswith("|---"))
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def current(page: Path) -> str:
    """Return the page as it should be."""

    def rewrite(found: re.Match[str]) -> str:
        header, *rows = TABLES[found[2]](rows_of(found[3]))
        first, *others = (f"| {' | '.join(row)} |\n" for row in (header, *rows))
        return "".join([found[1], first, "|---" * len(header) + "|\n", *others])

    return MARKED_TABLE.sub(rewrite, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(current(page), "utf-8")
