"""Turn an ad manager's columns, such as a rate and its cost type, into a campaign's fields."""

import logging
import re
from decimal import Decimal

from adalloc.formats.files.ads import ads_for_sizes
from adalloc.formats.files.columns import FIELDS
from adalloc.formats.files.entries import FileDraft, FileEntry, Unreadable
from adalloc.formats.files.words import truth_of, word_for
from adalloc.model.money import MICROS
from adalloc.text import quoted, squashed

log = logging.getLogger(__name__)

_FLAGS = {"paused": True, "archived": True, "active": False}  # the value that means a pause
_PERIODS = {"daily": "daily", "lifetime": "total", "total": "total", "flight": "total"}
_BUDGET_PERIODS = _PERIODS | {"weekly": "weekly", "monthly": "monthly"}
_PRICES = ("cpm", "cpc", "cpd")
_GOAL_UNITS = dict.fromkeys(("", "impression", "impressions", "imps"), "impressions")
_GOAL_UNITS |= dict.fromkeys(("click", "clicks"), "clicks")
_SOLD_BY_SHARE = ("sponsorship", "network", "house")
_RANKS = {str(rank): rank for rank in range(1, 17)} | {"high": 6, "normal": 8, "low": 10}
_WITH_UNIT = re.compile(r"(.*[\d$€£])\s*(v?cp[a-z]|impressions?|imps|clicks?)", re.IGNORECASE)


def translate(draft: FileDraft) -> None:
    """Leave each entry with nothing but fields."""
    currencies: dict[str, None] = {}
    for entry in draft.entries:
        if not entry.values.keys() <= FIELDS.keys():
            item = _LineItem(entry, draft)
            item.translate()
            currencies[item.word("currency")] = None
            if len(named := [each.upper() for each in currencies if each]) > 1:
                cause = f"there are amounts in {' and '.join(named)}: all must be in one currency"
                draft.reject(entry, "currency", cause)
                currencies.popitem()
    if draft.is_from_ad_manager and (
        ranked := [e for e in draft.entries if "priority" in e.values]
    ):
        log.warning("%s: as in an ad manager, priority 1 is taken as the highest", draft.file)
        for entry in ranked:
            if rank := _RANKS.get(str(written := entry.values.pop("priority")).lower()):
                entry.values["priority"] = 17 - rank
            else:
                draft.reject(entry, "priority", f"{quoted(written)} is not a priority from 1 to 16")


class _LineItem:
    def __init__(self, entry: FileEntry, draft: FileDraft) -> None:
        self._entry, self._draft = entry, draft
        self._given = {k: entry.values.pop(k) for k in list(entry.values) if k not in FIELDS}
        self._stated_prices = entry.values.keys() & set(_PRICES)
        entry.labels = dict(entry.labels)

    def word(self, column: str) -> str:
        return squashed(str(self._given.get(column, "")))

    def translate(self) -> None:
        for column, value in self._given.items():
            try:
                if isinstance(value, Unreadable):
                    raise ValueError(value.cause)
                self._read(column, value)
            except ValueError as error:
                self._draft.reject(self._entry, column, str(error))

    def _read(self, column: str, value: object) -> None:
        unit = ""
        if with_unit := _WITH_UNIT.fullmatch(str(value)[:100]):
            value, unit = with_unit[1], with_unit[2].lower()
        if column in ("rate", "rate_micros"):
            self._rate(column, value, unit or self.word("cost_type"))
        elif column == "goal":
            self._goal(value, unit or self.word("unit_type"))
        elif column == "sizes":
            if "ads" not in self._entry.values:  # which state their own
                self._set("ads", column, ads_for_sizes(value))
        elif column == "budget":
            self._set(f"{self._period('budget_type', _BUDGET_PERIODS)}_budget", column, value)
        elif column == "cost_type":
            for price in self._stated_prices:
                if _price_field(self.word(column)) != price:
                    raise ValueError(f"it is sold as {quoted(value)}, but its price is a {price}")
        elif column in _FLAGS:
            if (truth := truth_of(self.word(column))) is None:
                raise ValueError(f"{quoted(value)} is neither yes nor no")
            if truth == _FLAGS[column] or column != "archived":
                self._status(column, "paused" if truth == _FLAGS[column] else "active")
        elif column.endswith("_status"):
            self._status(column, word_for(value))

    def _rate(self, column: str, rate: object, cost_type: str) -> None:
        if not cost_type:
            raise ValueError("a rate needs a cost type: state CPM, or name the column cpm")
        field = _price_field(cost_type)
        if column == "rate_micros":
            if not re.fullmatch(r"0|\d{4,20}", str(rate)):
                raise ValueError(f"{quoted(rate)} is not a rate in micros")
            rate = Decimal(str(rate)) / MICROS
        self._set(field, column, rate)

    def _goal(self, goal: object, unit: str) -> None:
        if str(goal) == "-1" or (str(goal) == "0" and self.word("goal_type") == "unlimited"):
            return
        if unit not in _GOAL_UNITS:
            raise ValueError(f"the goal is in {quoted(unit)}, not in impressions or clicks")
        if str(goal).endswith("%") or self.word("line_item_type") in _SOLD_BY_SHARE:
            self._set("share_of_voice", "goal", f"{str(goal).removesuffix('%')}%")
        elif not unit and self._is_sold_by_click():
            raise ValueError("this may count clicks or impressions: say which under Unit type")
        else:
            self._set(
                f"{self._period('goal_type', _PERIODS, 'total')}_{_GOAL_UNITS[unit]}", "goal", goal
            )

    def _is_sold_by_click(self) -> bool:
        return "cpc" in self._entry.values or "cpc" in self.word("cost_type") + self.word("rate")

    def _period(self, column: str, periods: dict[str, str], default: str = "") -> str:
        if period := periods.get(self.word(column) or default):
            return period
        written = quoted(self._given.get(column, ""))
        raise ValueError(f"its {column.replace('_', ' ')} {written} is neither Daily nor Lifetime")

    def _status(self, column: str, status: str) -> None:
        """Of several statuses, such as its own and its order's, any one may pause it."""
        if status not in ("active", "paused"):
            raise ValueError(f"{quoted(status)} should be 'active' or 'paused'")
        if word_for(self._entry.values.get("status", "active")) == "active":
            self._entry.values["status"] = status
            self._entry.labels.setdefault("status", self._entry.labels[column])

    def _set(self, field: str, column: str, value: object) -> None:
        if field in self._entry.values:
            raise ValueError(f"{field} is already given by {self._entry.labels[field]}")
        self._entry.values[field] = value
        self._entry.labels[field] = self._entry.labels[column]


def _price_field(cost_type: str) -> str:
    if cost_type not in _PRICES:
        raise ValueError(
            f"it is sold as {cost_type[:20].upper()}, and adalloc bills only CPM, CPC and CPD: "
            "remove the row, or give it a rate for a thousand impressions"
        )
    return cost_type
