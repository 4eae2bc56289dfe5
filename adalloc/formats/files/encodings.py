"""Which encoding a text file is in."""

import codecs
import logging
import re

from adalloc.errors import InputError

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNMARKED = {rb"(?:[^\0]\0){2}": "utf-16-le", rb"(?:\0[^\0]){2}": "utf-16-be"}
_READ_AS_WESTERN = "%s is not UTF-8; read as Windows-1252, line %d has %r"

# What other code pages look like when they are read as Windows-1252.
_NOT_WESTERN = re.compile(
    r"""[À-ÿ]{3}                                # Cyrillic, Greek, Hebrew, Arabic
      | [^\W\d_][£¥¹³¼½¾¿¯¡¢¤¦§¨¬±¶¸]+[^\W\d_]  # Central European, Baltic
      | [ƒ†‡ˆ‰˜\ufffd] | [¡-¿][À-ÿ¡-¿]{2}       # East Asian
      | [ÃÂ][¡-¿]                               # UTF-8 mixed with something else
    """,
    re.VERBOSE,
)


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a file's first bytes show, if they show one."""
    marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
    unmarked = (name for pattern, name in _UNMARKED.items() if re.match(pattern, head))
    return next(marked, None) or next(unmarked, None)


def decode_text(data: bytes, file: str, encoding: str | None = None) -> str:
    """A whole file as text. `encoding` is for a file that does not mark its own."""
    encoding = marked_encoding(data) or encoding
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; use a name like cp1251") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{file}: the file is not valid {encoding}: {error}") from None
    return _as_western(data, file)


def _as_western(data: bytes, file: str) -> str:
    """Nothing in a file names its code page, so take the commonest, and say so."""
    text = data.decode("cp1252", "replace")
    if odd := _NOT_WESTERN.search(text):
        line, word = _word_at(text, odd.start())
        raise InputError(
            f"{file}, line {line}: the file is not UTF-8, and {word!r} does not look like "
            "Windows-1252: save it as UTF-8, or give its code page, as in --encoding cp1251"
        )
    if letter := re.search(r"[^\W\x00-\x7f]", text):
        line, word = _word_at(text, letter.start())
        log.warning(_READ_AS_WESTERN, file, line, word)
    return text


def _word_at(text: str, position: int) -> tuple[int, str]:
    breaks = r'[ \t\r\n,;|"=]'
    before = re.split(breaks, text[max(position - 20, 0) : position])[-1]
    after = re.split(breaks, text[position : position + 20])[0]
    return text.count("\n", 0, position) + 1, before + after


class WesternFallback:
    """Decodes a log line by line: as UTF-8, or else as Windows-1252, with one warning."""

    def __init__(self, file: str) -> None:
        self._file, self._has_warned = file, False

    def decode(self, number: int, line: bytes) -> str:
        """Raises UnicodeError if the line looks like neither."""
        try:
            return line.decode()
        except UnicodeError:
            if _NOT_WESTERN.search(text := line.decode("cp1252", "replace")):
                raise
        if not self._has_warned and (letter := re.search(r"[^\x00-\x7f]", text)):
            log.warning(_READ_AS_WESTERN, self._file, number, _word_at(text, letter.start())[1])
            self._has_warned = True
        return text
