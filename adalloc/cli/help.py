"""Help in a user's words: Typer would show Python's types, such as `<bool>` and `<list[Path]>`."""

import re
from typing import Any

from typer.core import TyperGroup

_LABELS = {
    "bool": "",
    "str": "TEXT",
    "path": "PATH",
    "Path": "PATH",
    "int": "NUMBER",
    "float": "NUMBER",
    "%Y-%m-%d": "YYYY-MM-DD",
}
_TYPE = re.compile(r"<(?:list\[)?(.*?)\]?(?: range)?>")
_SOFT_BREAK = re.compile(r"(?<=\S)\n(?=\S)")


class PlainHelp(TyperGroup):
    """The top command. It rewords the help of every command under it."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _reword(self, ctx)
        return super().parse_args(ctx, args)


def _reword(command: Any, context: Any) -> None:
    # Typer wraps a docstring's later paragraphs without joining their lines first.
    command.help = command.help and _SOFT_BREAK.sub(" ", command.help)
    for parameter in command.get_params(context):
        # Older versions of Typer lack this method, and show plain labels already.
        if hasattr(parameter, "display_type_rich"):
            shown = parameter.display_type_rich(ctx=context) or ""
            label = _TYPE.sub(lambda found: _LABELS.get(found[1], found[1]), shown)
            parameter.display_type_rich = lambda ctx, label=label: label
    for each in getattr(command, "commands", {}).values():
        _reword(each, context)
