"""Robots that say what they are, by the list of the crawler-user-agents project.

The list also has HTTP libraries and browsers under remote control. Those are left out here:
exchanges and shops report real visitors from their servers, and publishers test in such browsers.
"""

import json
import re
from functools import cache, lru_cache
from importlib.metadata import distribution
from pathlib import Path

USER_AGENT = "user_agent"  # the attribute of an event that may hold one

_TOOLS = {"http-library", "browser-automation"}
_ONLY_CRAWLS = re.compile("crawl|scrapy|httrack|bot", re.IGNORECASE)
_LOOKED_AT = 512  # characters
_AT_ONCE = 25  # patterns in one expression: Python is slower with many more


def is_crawler(user_agent: object) -> bool:
    return bool(user_agent) and _is_crawler(str(user_agent)[:_LOOKED_AT])


@lru_cache(maxsize=1 << 15)
def _is_crawler(user_agent: str) -> bool:
    words, expressions = _patterns()
    return any(map(user_agent.__contains__, words)) or any(
        e.search(user_agent) for e in expressions
    )


@cache
def _patterns() -> tuple[list[str], list[re.Pattern[str]]]:
    """Those that are plain text, which is far quicker to look for, and the others."""
    file = distribution("crawler-user-agents").locate_file(
        "crawleruseragents/crawler-user-agents.json"
    )
    words, others = [], []
    for each in json.loads(Path(str(file)).read_bytes()):
        pattern = each["pattern"]
        if not _TOOLS.issuperset(each["tags"]) or _ONLY_CRAWLS.search(pattern):
            if re.fullmatch(r"(?:[^\\^$.|?*+()\[\]{}]|\\\W)+", pattern):
                words.append(re.sub(r"\\(.)", r"\1", pattern))
            else:
                others.append(pattern)
    groups = (others[at : at + _AT_ONCE] for at in range(0, len(others), _AT_ONCE))
    return words, [re.compile("|".join(each)) for each in groups]
