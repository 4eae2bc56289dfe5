"""The forms in which keywords are compared, where a campaign does not match them exactly."""

import re
import unicodedata
from collections.abc import Iterator

from adalloc.model.campaign import KeywordMatch

# Only Latin, Greek and Cyrillic accents: other scripts' marks are a part of the letter.
_IGNORED = dict.fromkeys([*range(0x300, 0x370), 0xAD, 0x200B, 0x2060, 0xFEFF])
_BETWEEN_WORDS = re.compile(r"""[\s,;:!?"“”()\[\]/-]+|\.(?!\w)""")
_MOST_WORDS = 64


def compared_form(keyword: str, match: KeywordMatch) -> str:
    if match == "exact":
        return keyword
    return "".join(_plain(keyword).split()) if match == "normalized" else " ".join(_words(keyword))


def phrases_in(text: str, longest: int) -> Iterator[str]:
    """Each run of whole words with at most so many characters, in its compared form."""
    words = _words(text)[:_MOST_WORDS]
    for first in range(len(words)):
        for end in range(first + 1, len(words) + 1):
            if len(phrase := " ".join(words[first:end])) > longest:
                break
            yield phrase


def _plain(text: str) -> str:
    folded = unicodedata.normalize("NFKD", text).casefold()
    return unicodedata.normalize("NFKD", folded).translate(_IGNORED)


def _words(text: str) -> list[str]:
    return list(filter(None, _BETWEEN_WORDS.split(_plain(text))))
