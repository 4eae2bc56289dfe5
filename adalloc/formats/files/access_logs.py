"""The rows of a web server's access log, in the common or combined format of nginx and Apache."""

import re
from urllib.parse import parse_qsl

from adalloc.formats.codecs.flat import Fields
from adalloc.formats.files.lines import Reject, split_lines
from adalloc.formats.files.rows import Rows
from adalloc.formats.files.streams import Blocks

_QUOTED = r'(?:[^"\\]|\\.)*+'
_LINE = re.compile(
    rf"""(?P<ip>\S+)\ \S+\ (?P<remote_user>\S+)\ \[(?P<ts>[^]]+)\]\ "(?P<request>{_QUOTED})"
    \ (?P<status>\d{{3}})\ \S+(?:\ "(?P<referer>{_QUOTED})"\ "(?P<user_agent>{_QUOTED})")?""",
    re.VERBOSE,
)


def is_access_log(head: bytes) -> bool:
    return bool(_LINE.match(head[:20_000].decode(errors="replace").lstrip()))


def access_log_rows(blocks: Blocks, name: str, reject: Reject) -> Rows:
    for records, lines in split_lines(blocks, name, reject):
        for line, record in zip(lines, records, strict=True):
            if match := _LINE.match(record.decode(errors="backslashreplace")):
                yield line, _fields(match)
            elif not record.isspace():
                reject(line, "not a line of an access log")


def _fields(match: re.Match[str]) -> Fields:
    fields: Fields = {name: None if v == "-" else v for name, v in match.groupdict().items()}
    method, target, *_ = f"{fields.pop('request') or ''} ".split(" ")
    path, _, query = target.partition("?")
    for name, value in parse_qsl(query):
        earlier = fields.get(key := f"query.{name}")
        fields[key] = f"{earlier}|{value}" if earlier else value
    return fields | {"method": method, "path": path}
