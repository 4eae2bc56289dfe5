"""Turn each value of a campaign file into what the model holds."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from adalloc.formats.codecs.dates import Dates, zone_name
from adalloc.formats.files.ads import read_ads, read_creative, read_labels, read_url
from adalloc.formats.files.cells import from_serial, is_serial, name_in
from adalloc.formats.files.clauses import clauses, table_in, unquote, without_repeats
from adalloc.formats.files.columns import FIELDS
from adalloc.formats.files.entries import FileDraft, FileEntry, Unreadable
from adalloc.formats.files.numbers import Numbers
from adalloc.formats.files.targeting import read_targeting
from adalloc.formats.files.words import truth_of, word_for
from adalloc.model.caps import names_a_period
from adalloc.model.counters import GOAL_NAMES
from adalloc.model.money import MAX_BID, MAX_LIMIT, MICROS, to_micros
from adalloc.text import quoted

_BUDGETS = (*(name for name in FIELDS if name.endswith("_budget")), "cpd")
_PRICES = ("cpm", "penalty_cpm")
_COUNTS = (*GOAL_NAMES, "priority")
_CAPS = ("frequency_cap", "advertiser_frequency_cap")

_DATES = ("start", "end")
_LONGEST_NAME = 256


class Values:
    """Reads values in the notation that a file as a whole turns out to use."""

    def __init__(self, draft: FileDraft) -> None:
        def cells(*names: str) -> Iterator[object]:
            return (entry.values.get(name) for entry in draft.entries for name in names)

        amounts = cells(*_BUDGETS, *_PRICES, *_COUNTS, *_CAPS)
        numbers = self._numbers = Numbers(amounts, draft.decimal_mark)
        readers: dict[tuple[str, ...], Callable[[object], object]] = {
            ("id", "advertiser", "seat", "creative_id"): name_in,
            ("exclusion", "categories"): read_labels,
            ("advertiser_domain",): name_in,
            ("landing_url",): read_url,
            ("creative",): lambda value: read_creative(value, is_cell=draft.has_rows),
            ("name",): _label,
            ("share_of_voice",): _share,
            ("status", "pacing", "frequency_period", "billing"): word_for,
            ("pricing", "keyword_match"): word_for,
            ("rotation",): lambda value: (
                "weighted" if word_for(value) == "even" else word_for(value)
            ),
            ("target_roas",): _return,
            ("ads",): lambda value: read_ads(value, self._unit_price),
            ("products",): lambda value: read_labels(value) or (),
            ("cpc",): self._unit_price,
            ("ctr",): _chance,
            ("timezone", "advertiser_timezone"): _zone,
            ("advertiser_prepaid",): _truth,
            ("targeting",): read_targeting,
            ("keyword_bids", "product_bids"): self._keyword_bids,
            _BUDGETS: lambda value: _micros(numbers.budget(value), MAX_LIMIT),
            _PRICES: lambda value: _micros(numbers.price(value), MAX_BID),
            _COUNTS: numbers.count,
            _CAPS: self._caps,
        }
        self._dates = Dates(cells(*_DATES))
        self._day_zero = draft.day_zero
        ends = map(from_serial, filter(is_serial, cells("end")))
        self._ends_have_times = any(isinstance(each, datetime) for each in ends)
        self._readers = {name: read for names, read in readers.items() for name in names}

    def read(self, name: str, entry: FileEntry) -> object:
        """Raises ValueError with the cause."""
        if isinstance(value := entry.values[name], Unreadable):
            raise ValueError(value.cause)
        if name in _DATES and is_serial(value):
            return self._serial_date(name, value)
        if name in _DATES:
            return self._dates.read(value, _zone_of(entry))
        return self._readers[name](value)

    def _serial_date(self, name: str, value: object) -> date:
        moment = from_serial(value, self._day_zero)
        if name == "end" and self._ends_have_times and not isinstance(moment, datetime):
            # A date includes its day, and the midnight that starts that day is the same number.
            raise ValueError(f"{quoted(value)} is ambiguous: write {moment} or {moment} 00:00")
        return moment

    def _caps(self, value: object) -> int | str:
        if not names_a_period(value):
            return self._numbers.count(value)
        return "; ".join(map(str, value)) if isinstance(value, list) else str(value)

    def _unit_price(self, value: object) -> int:
        return _micros(self._numbers.unit_price(value), MAX_BID)

    def _keyword_bids(self, value: object) -> dict[str, int]:
        bids = {}
        for keyword, price in price_table(value).items():
            try:
                bids[keyword] = self._unit_price(price)
            except ValueError as error:
                raise ValueError(f"the bid for {quoted(keyword)}: {error}") from None
        return bids


def price_table(value: object) -> dict[str, object]:
    """The prices, as written, in a table or in a text like `boots=0.004; rain coats=0.003`."""
    value = table_in(value)
    if isinstance(value, str) and not any(each.negated for each in clauses(value)):
        return without_repeats([(unquote(each.name), each.value) for each in clauses(value)])
    if not isinstance(value, dict):
        raise ValueError(f"{quoted(value)} is neither a table nor text like boots=0.004")
    return value


def read_amount(value: object) -> int:
    """An amount of money as a JSON file would write a budget, in micros."""
    return _micros(Numbers([value], ".").budget(value), MAX_LIMIT)


def _micros(amount: Decimal, most: int) -> int:
    if amount < 0:
        raise ValueError(f"{quoted(amount)} is negative")
    if amount > most // MICROS:
        raise ValueError(f"{quoted(amount)} is more than the most allowed, {most // MICROS:,}")
    return to_micros(amount)


def _label(value: object) -> str:
    """Make any value into a name. A name is only shown, so it never causes an error."""
    text = str(value)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"


def _share(value: object) -> float:
    """A fraction, from `25%`. Without the sign, 0.5 could be a half or a half of one percent."""
    has_sign = isinstance(value, str) and value.rstrip().endswith("%")
    percent = Numbers().unit_price(str(value).rstrip().removesuffix("%") if has_sign else value)
    if not 0 < percent <= 100:
        raise ValueError(f"{quoted(value)} is not a share above 0% and up to 100%")
    if percent <= 1 and not has_sign:
        raise ValueError(f"{quoted(value)} is ambiguous: write {percent:%} or {percent}%")
    return float(percent / 100)


def _chance(value: object) -> float | None:
    """Read a rate written as `1.2%` or 0.012. A report's 0% counts as no value."""
    has_sign = isinstance(value, str) and value.rstrip().endswith("%")
    number = Numbers().unit_price(str(value).rstrip().removesuffix("%") if has_sign else value)
    if not 0 <= (chance := number / 100 if has_sign else number) <= 1:
        raise ValueError(f"{quoted(value)} is not a rate like 1.2% or 0.012")
    return float(chance) or None


def _return(value: object) -> float:
    """Read a return written as `4`, `4x` or `400%`. A bare 400 is ambiguous, and refused."""
    text = str(value).strip().removesuffix("x").removesuffix("×")
    number = Numbers().unit_price(text.removesuffix("%"))
    if number >= 100 and text == str(value).strip() and not text.endswith("%"):
        raise ValueError(f"{quoted(value)} is ambiguous: write {number}% or {number}x")
    return float(number / 100 if text.endswith("%") else number)


def _truth(value: object) -> bool:
    if (truth := truth_of(value)) is None:
        raise ValueError(f"{quoted(value)} is neither true nor false")
    return truth


def _zone(value: object) -> str:
    return zone_name(str(value).strip())


def _zone_of(entry: FileEntry) -> ZoneInfo | None:
    with suppress(KeyError, ValueError, OSError):  # its own column reports a bad one
        return ZoneInfo(_zone(entry.values["timezone"]))
    return None
