"""Whether a column that is no field may be ignored, and if not, what it may have meant."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from adalloc.formats.files.columns import FIELDS, field_named, is_set_aside, without_unit
from adalloc.formats.files.numbers import CURRENCY
from adalloc.formats.files.restrictions import restriction
from adalloc.formats.files.words import is_blank, is_pause, word_set
from adalloc.text import quoted, squashed

_MONEY = word_set("budget budgets presupuesto orçamento бюджет 予算 预算")
_LIMIT = word_set(
    "cap caps capping limit limits limite goal goals quota ceiling allowance quantity"
)
_LIMIT |= word_set("qty booked contracted guaranteed max maximum plafond tope лимит 上限")
_BALANCE = word_set("balance prepaid prepay prepayment credit credits wallet deposit funds funding")
_BALANCE |= word_set("guthaben saldo solde баланс")
_IMPRESSIONS = word_set("impressions impression imps impr")
_PRICE = word_set("cpm floor rate price pricing bid bids tkp preis precio prix gebot")
_OTHER_PRICE = word_set("cpc cpa cpd cpv cpi vcpm")
_CLICKS = word_set("click clicks cpc")
_STATUS = word_set("status state paused pause active inactive enabled disabled archived suspended")
_STATUS |= word_set("hold stopped live running estado statut stato aktiv")
_FIELD_BY_WORDS = {
    "frequency_cap": word_set("frequency freq fcap"),
    "penalty_cpm": word_set("penalty"),
    "status": _STATUS,
    "pacing": word_set("pacing"),
    "targeting": word_set("target targeting hours weekdays daypart dayparting"),
    "keyword_bids": word_set("keywords"),
    "start": word_set("start starts begin"),
    "end": word_set("end ends stop expires expiry until"),
    "priority": word_set("priority"),
    "timezone": word_set("zone timezone"),
}
_SUBJECTS = _MONEY.union(_LIMIT, _PRICE, _OTHER_PRICE, _STATUS, _FIELD_BY_WORDS["frequency_cap"])
_DAILY, _TOTAL = word_set("daily day"), word_set("total lifetime flight overall")
_OTHER_PERIOD = word_set("monthly month weekly week hourly hour")
_OTHER_UNIT = word_set("micros cents k thousands")
_SPEND = word_set("spend amount cost")
_QUALIFIERS = _DAILY | _TOTAL | _OTHER_PERIOD | _OTHER_UNIT | _SPEND
_QUALIFIERS |= word_set("per campaign advertiser keyword in date period time at utc is type s")
_VOCABULARY = _SUBJECTS.union(_QUALIFIERS, _IMPRESSIONS, *_FIELD_BY_WORDS.values())

# A column that only looks like one of these is ignored, since it holds no limit, price or pause.
_DESCRIPTIVE = word_set("name seat creative creative_id landing_url")
_LABELLING = _DESCRIPTIVE | {"id", "advertiser"}
_PROSE = word_set("note notes comment comments description")
_REMARKS = _PROSE | word_set("name owner contact label labels")
_RESULTS = word_set("delivered served spent remaining used actual average avg ecpm ctr revenue")
_RESULTS |= word_set("click clicks conversions conversion conv viewable viewability fill win")
_RESULTS |= word_set("completion interaction progress indicator server column")
_SPENT = word_set("delivered served spent remaining used actual")
_FIGURES = _SPENT | word_set("average avg clicks conversions revenue views left running")
# These words name much else as well, so they count only if the cells are numbers or a yes or no.
_SIZES = _SPEND | word_set("units unit volume views value investment allocation fee charge")
_SIZES |= word_set("target mille thousand menge kosten betrag coût montant costo importe cantidad")
_SWITCHES = word_set("on off switch serve serving delivery delivering deleted removed cancelled")
_SWITCHES |= word_set(
    "canceled approved published blocked frozen expired ended pausiert actif activo"
)
_IDENTIFIERS = word_set("id ids code number no center centre ad age")  # as in Cost centre
_COMPOUND = re.compile(r"budget|\w{3}limit\b|preis\b")  # as in Tagesbudget
_NUMBER = re.compile(r"\d[\d.,'\s]*[kKmM]?")
_SWITCH = re.compile(r"y(es)?|no?|t(rue)?|f(alse)?|on|off|[01]|ja|nein|not \w+", re.IGNORECASE)
_AMOUNT = re.compile(rf"{CURRENCY}\s?\d[\d.,\s]*|\d[\d.,\s]*{CURRENCY}")
_FIGURE = re.compile(r"\D{0,4}\d.*|y|yes|true", re.IGNORECASE)


def is_result(header: str) -> bool:
    """Whether it is a report's figure, such as "Clicks" or "Budget spent"."""
    words = _words_in(header)
    is_setting = words & (_LIMIT | _OTHER_PRICE) or {"per", "click"} <= words
    if words & (_MONEY | {"target", "status"}) and not words & _SPENT:
        return False
    return bool(words & _RESULTS) and (not is_setting or bool(words & {"avg", "average"}))


def objection(
    header: str,
    cells: Iterable[object],
    *,
    is_line_items: bool = False,
    is_report: bool = False,
    has_total: bool = False,
) -> str | None:
    """What to tell the user, if ignoring this column could widen a campaign or change its price."""
    words, filled = _words_in(header), [cell for cell in cells if not is_blank(cell)]
    if words & _STATUS and any(map(is_pause, filled)):
        return _did_you_mean("status")
    if words & _BALANCE and not words & _PROSE and _any_is(_FIGURE, filled):
        return (
            "a file holds no balance: set advertiser_prepaid, and run `adalloc advertisers credit`."
        )
    if words & {"remaining", "left"} and words & (_MONEY | _IMPRESSIONS) and not has_total:
        return _hint(words | {"total"}) if filled else None
    if is_line_items and filled and words & {"label", "labels"}:  # there, they keep rivals apart
        return _did_you_mean("exclusion")
    return _term(header, filled, is_report) or narrowing(header, filled) or _hidden_in(filled)


def narrowing(header: str, cells: Iterable[object]) -> str | None:
    """Return the objection to a column that may restrict where, when or to whom a campaign
    serves."""
    words, filled = _words_in(header), [cell for cell in cells if not is_blank(cell)]
    is_figure = bool(words & _FIGURES) and _any_is(_FIGURE, filled)
    return None if is_figure or words & _PROSE else restriction(words, filled)


def _hidden_in(cells: Iterable[object]) -> str | None:
    """JSON and TOML can hold a field inside a table, as in `"settings": {"daily_budget": 5}`."""
    unseen = list(cells)
    while unseen:
        if isinstance(cell := unseen.pop(), list):
            unseen += cell
        for name, value in cell.items() if isinstance(cell, dict) else ():
            if is_set_aside(name) or is_blank(value) or field_named(name) in _LABELLING:
                continue
            is_table = isinstance(value, dict | list)
            if field_named(name) in FIELDS or objection(name, ["…" if is_table else value]):
                return f"the {quoted(name)} in it would have no effect."
            unseen.append(value)
    return None


def _term(header: str, filled: Sequence[object], is_report: bool) -> str | None:
    """Return a hint if the column may hold a limit, a price or a pause, and otherwise None."""
    words = _words_in(header)
    if words & _REMARKS or is_result(header) or words == {"spend"}:
        return None
    if is_report and words and words <= _IMPRESSIONS | _SPEND | {"total"}:
        return None
    if meant := _attempt_at_a_field(header):
        return meant
    if filled and (words & (_SUBJECTS | _IMPRESSIONS) or _COMPOUND.search(header.casefold())):
        return _hint(words)
    if filled and words & _FIELD_BY_WORDS["end"] and "order" not in words:
        return _did_you_mean("end")
    if any(map(is_pause, filled)) or (words & _SWITCHES and _any_is(_SWITCH, filled)):
        return _did_you_mean("status")
    if {"per", "user"} <= words and _any_is(_NUMBER, filled):
        return _did_you_mean("frequency_cap")
    is_size = words & _SIZES and not words & _IDENTIFIERS and _any_is(_NUMBER, filled)
    return _hint(words) if is_size or _any_is(_AMOUNT, filled) else None


def _any_is(pattern: re.Pattern[str], cells: Iterable[object]) -> bool:
    return any(pattern.fullmatch(str(cell)[:40]) for cell in cells)


@lru_cache(maxsize=1024)
def _words_in(header: str) -> frozenset[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", without_unit(header[:200]))
    return frozenset(re.findall(r"[^\W\d_]+", spaced.casefold()))


@lru_cache(maxsize=1024)
def _attempt_at_a_field(header: str) -> str | None:
    """Return a hint for a header that is a misspelt field, or is made only of the words of
    fields."""
    spelt = [get_close_matches(word, _VOCABULARY, 1, cutoff=0.8) for word in _words_in(header)]
    words = frozenset(each[0] for each in spelt if each)
    if all(spelt) and (words - _QUALIFIERS or words & _SPEND):
        return _hint(words)
    name = squashed(without_unit(header[:200]))
    fields = {squashed(field): field for field in FIELDS if field not in _DESCRIPTIVE}
    shuffled = [known for known in fields if sorted(known) == sorted(name)]
    close = shuffled or get_close_matches(name, fields, 1, cutoff=0.85)
    return _did_you_mean(fields[close[0]]) if close else None


def _hint(words: frozenset[str]) -> str:
    if words & (_OTHER_PRICE - _CLICKS):
        return "adalloc prices only impressions, clicks and days."
    if words & _CLICKS and (words & (_PRICE | {"cpc", "cost"})) and not words & _MONEY:
        return _did_you_mean("cpc")
    if "target" in words and words & (_MONEY | _IMPRESSIONS | _CLICKS | _PRICE | {"revenue"}):
        words = words - {"target"} | {"goal"}
    if "cost" in words and words & {"unit", "mille", "thousand"}:
        return _did_you_mean("cpm")
    if field := next((f for f, its in _FIELD_BY_WORDS.items() if words & its), None):
        return _did_you_mean(field)
    if words & _OTHER_UNIT:
        return "give whole counts, and amounts in currency units."
    if words & _PRICE and not words & _MONEY:
        return "adalloc has no such price." if words & {"floor", "min"} else _did_you_mean("cpm")
    if words & {"user", "viewer"}:
        return _did_you_mean("frequency_cap")
    if words & _OTHER_PERIOD:
        return "a limit is for a day or the whole flight, or is a weekly_budget or monthly_budget."
    is_money = words & (_MONEY | _SPEND | {"revenue"}) or any(
        word.endswith("budget") for word in words
    )
    if not (is_money or words & (_LIMIT | _IMPRESSIONS | _CLICKS)):
        return "it may hold a price or a limit."
    periods = ["daily"] if words & _DAILY else ["total"] if words & _TOTAL else ["daily", "total"]
    measures = ["budget"] * (not words & _IMPRESSIONS) + ["impressions"] * (not is_money)
    if words & _CLICKS and not is_money:
        measures = ["clicks"]
    owner = "advertiser_" * ("advertiser" in words)
    limits = (f"{owner}{period}_{measure}" for period in periods for measure in measures)
    return _did_you_mean(*filter(FIELDS.__contains__, limits)) or "it may hold a limit."


def _did_you_mean(*fields: str) -> str:
    return f"did you mean {' or '.join(fields)}?" if fields else ""
