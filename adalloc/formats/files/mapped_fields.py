"""What the user may say of a log's columns besides their names: clicks, CPMs and lists."""

from decimal import Decimal

from adalloc.formats.codecs.flat import Fields, is_blank
from adalloc.formats.files.fields import amount, name_in
from adalloc.formats.files.words import truth_of
from adalloc.model.event import NESTED_ONLY
from adalloc.model.notice import ANY_CAMPAIGN
from adalloc.settings.files import FileSettings, mapping_in, names_in
from adalloc.text import quoted


def add_click(event: Fields, cell: object, campaign: str = ANY_CAMPAIGN) -> None:
    """The cell is a yes or no, a count of clicks, or blank. Raises ValueError if it is not."""
    if is_blank(cell):
        return
    if (is_clicked := truth_of(cell)) is None:
        if not str(cell).removesuffix(".0").isdecimal():
            raise ValueError(f"click {quoted(cell)} is not 0 or 1, yes or no, or a count")
        is_clicked = float(str(cell)) > 0
    if is_clicked:
        event.setdefault("outcome", {}).setdefault("clicked", []).append(campaign)


class Conversions:
    def __init__(self, settings: FileSettings) -> None:
        mapping = mapping_in(settings.fields)
        self._is_floor_cpm, self._is_bid_cpm = "floor_cpm" in mapping, "bid_cpm" in mapping
        self._promoted = [name for name in NESTED_ONLY if name in mapping]
        # A list may be named by its column, or by the attribute that the column gives.
        renamed = {theirs: ours for ours, theirs in mapping.items()}
        names = (renamed.get(name, name) for name in names_in(settings.lists))
        self.lists = [name.removeprefix("attrs.") for name in names]

    def apply(self, event: Fields) -> None:
        if self._is_floor_cpm and event.get("floor") is not None:
            event["floor"] = _per_impression(event["floor"])
        if self._is_bid_cpm and event.get("bids"):
            event["bids"] = {name: _per_impression(cpm) for name, cpm in event["bids"].items()}
        for name in self._promoted:
            if not is_blank(cell := event.setdefault("attrs", {}).pop(name, event.pop(name, None))):
                event[name] = _promoted(name, cell)
        for name in self.lists:
            if isinstance(held := event.get("attrs", {}).get(name), str | list):
                texts = [held] if isinstance(held, str) else held
                event["attrs"][name] = [part for each in texts for part in _parts(each)]


def _promoted(name: str, cell: object) -> object:
    """The field that an attribute has been mapped to."""
    if name == "products":
        cells = cell if isinstance(cell, list) else [cell]
        return [str(name_in(part)) for each in cells for part in _parts(each)]
    if name != "consent":
        return amount(cell)
    if (truth := truth_of(str(cell).removesuffix(".0"))) is None:
        raise ValueError(f"consent {quoted(cell)} is neither yes nor no")
    return truth


def _per_impression(cpm: float) -> float:
    return float(Decimal(repr(cpm)) / 1000)


def _parts(value: object) -> list[object]:
    if not isinstance(value, str):
        return [value]
    return [part.strip() for part in value.split(",") if part.strip()]
