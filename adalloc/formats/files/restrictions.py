"""Tell a column that restricts where, when or to whom a campaign serves, by its header or cells.

Such a column is never turned into targeting. Only the user knows what the events call the
attribute and its values, and a guess of `France` for `FRA` would stop the campaign unseen.
"""

import re
from collections.abc import Sequence
from datetime import date
from functools import cache
from importlib.resources import files

from adalloc.formats.files.words import word_set


def _nouns(text: str) -> frozenset[str]:
    """Return these words together with their plurals."""
    words = word_set(text)
    plurals = (re.sub("(?<=[^aeiou])y$", "ie", word) + "s" for word in words)
    return words.union(plurals)


_PLACES = _nouns("""
    geo geography geographic geolocation geofence geotargeting country region province county city
    metro dma market territory continent location zip zipcode postcode postal radius
    land länder bundesland stadt plz pays ville país pais países paese ciudad страна город 国 地域
""")
_INVENTORY = _nouns("""
    inventory adunit placement slot position size dimension format media medium environment site
    website domain subdomain app bundle publisher supply section channel page content context
    contextual category topic genre vertical keyword keyphrase query kv kvp deal exchange referrer
    products skus sku networks platzierung werbeplatz größe emplacement taille ubicación tamaño
""")
_AUDIENCE = _nouns("""
    audience segment cohort demographic age gender income interest retargeting remarketing language
    locale device platform os browser carrier isp bandwidth connection manufacturer ip weather
    zielgruppe sprache gerät langue appareil idioma dispositivo audiencia
""")
_RULES = _nouns("""
    targeting targeted include included inclusion exclude excluded except only negative restrict
    restricted restriction allow allowed allowlist whitelist deny denylist blacklist block blocked
    blocklist filter criteria criterion rule constraint condition requirement contains matches
    eligibility safety suitability consent ausrichtung ciblage segmentación таргетинг
""")
_TIMES = _nouns("schedule scheduling daypart dayparting weekday weekend hours days blackout")
_RIVALS = _nouns("exclusion exclusive exclusivity competitive competitor separation")
_PAIRS = [
    frozenset(pair.split("+"))
    for pair in word_set("""
        ad+unit ad+units key+value key+values operating+system operating+systems search+term
        search+terms user+list user+lists ad+type min+viewability minimum+viewability
        viewability+threshold day+week time+day user+type visitor+type logged+in
    """)
]
_FLIGHT = word_set("""
    start starts begin begins launch live from to through thru valid effective flight dates deadline
    finish expiration duration period beginn ende von bis laufzeit zeitraum début debut fin inicio
""")

# "Billing country" is an address, and "Sales channel" says how it was sold.
_OF_A_PARTY = word_set("advertiser agency billing invoice client contact office company")
_OF_THE_SALE = word_set("sales salesperson trafficker manager buyer planner owner approval payment")
_OF_A_LINK = word_set("url link tracking tracker utm suffix pixel landing")
_OF_A_RECORD = word_set("order created modified updated report invoice billing contract")

_UNRESTRICTED = re.compile(
    r"(?:all|any|every)(?: ?(?:where|one|thing|day)| [^\W\d]+(?: units| systems)?)?|\*|-|\[\]|\{\}|"
    r"world(?:wide)?|global|always|24/7|ro[ns]|run[ -]of[ -](?:network|site)|no (?:targeting|\w+s)",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\b[a-z]{3,9}\.? \d|\d [a-z]{3}|^\d{1,3}$|^[45]\d{4}", re.I)
_DAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_SIZE_OR_CLAUSE = re.compile(r"\d{1,4} ?[x×] ?\d{1,4}\b|[\w.]+ ?!?= ?[^\s=]", re.IGNORECASE)
_DAYS_OR_HOURS = re.compile(rf"{_DAY} ?[-–,|] ?{_DAY}\b|\d\d?:\d\d ?(?:[ap]m )?[-–] ?\d", re.I)
_DEVICES = word_set("""
    desktop mobile tablet phone smartphone tv ctv ios android windows macos chrome safari firefox
""")
_LOOKED_AT = 200  # characters of a cell

_ADVICE = "it may narrow the campaign: write it under targeting as the events name it, like {}."
_EXAMPLES = {
    _PLACES: "country=FR|DE",
    _nouns("size dimension"): "size=300x250",
    _nouns("unit adunit placement slot"): "placement=home",
    _TIMES: "hours=9-17; weekdays=mon-fri",
}


def restriction(words: frozenset[str], cells: Sequence[object]) -> str | None:
    """What to tell the user, if the column with these words and filled cells may be one."""
    texts = [str(cell)[:_LOOKED_AT] for cell in cells]
    texts = [text for text in texts if not _UNRESTRICTED.fullmatch(text)]
    if not texts or words & _OF_THE_SALE or words == {"media", "plan"}:
        return None
    if words & _RIVALS:
        return "did you mean exclusion, or targeting?"
    if _names_targeting(words) or (not words & (_OF_A_LINK | _OF_A_PARTY) and _is_targeting(texts)):
        example = next((text for its, text in _EXAMPLES.items() if words & its), "device!=tv")
        return _ADVICE.format(example)
    has_dates = any(isinstance(cell, date) for cell in cells) or any(map(_DATE.search, texts))
    if has_dates and words & _FLIGHT and not words & _OF_A_RECORD:
        return "did you mean start or end?"
    return None


def _names_targeting(words: frozenset[str]) -> bool:
    if words & _RULES or any(pair <= words for pair in _PAIRS):
        return True
    if words & _OF_A_PARTY:
        return bool(words & _nouns("domain category"))  # which a request may block
    return not words & _OF_A_LINK and bool(words & (_PLACES | _INVENTORY | _AUDIENCE | _TIMES))


def _is_targeting(texts: Sequence[str]) -> bool:
    """Whether the cells are sizes, clauses, hours, countries or devices, whatever their header."""
    if all(_SIZE_OR_CLAUSE.match(text) or _DAYS_OR_HOURS.match(text) for text in texts):
        return True
    values = {each.strip() for text in texts for each in re.split("[,;|]", text)}
    codes, names = _countries()
    # One code alone may as well be someone's initials.
    are_codes = len(values) > 1 and values <= codes
    return are_codes or {each.casefold() for each in values} <= names | _DEVICES


@cache
def _countries() -> tuple[frozenset[str], frozenset[str]]:
    """Return the countries' codes, and their English names in small letters."""
    table = files("tzdata").joinpath("zoneinfo/iso3166.tab").read_text(encoding="utf-8")
    names = dict(line.split("\t") for line in table.splitlines() if not line.startswith("#"))
    usual = {"united kingdom", "uk", "usa", "south korea"}
    return frozenset({*names, "UK"}), frozenset({*map(str.casefold, names.values()), *usual})
