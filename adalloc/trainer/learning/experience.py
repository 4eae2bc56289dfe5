"""All lessons so far, as counts that fade.

A win whose click may still come must not count as a failure. So a try is *pending* at first, and
becomes *settled* at the pace of each of the model's delays. Whichever mixture of those delays is
later found to be true, the same mixture of the settled counts is what the hits are to be set
against.
"""

import io
import zipfile
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from adalloc.errors import AdallocError
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.lessons import DELAY_EDGES_SECONDS, Kind
from adalloc.model.periods import DAY, HOUR
from adalloc.model.rate_model import NOTICE_DELAYS_MS, SALE_DELAYS_MS

EXPERIENCE_FORMAT = 1
BINS = len(DELAY_EDGES_SECONDS) - 1
SHOWN, CLICKS = ORDERS, MICROS = 0, 1  # the columns of `hits`

_MOST_CELLS = 200_000
# All that is known fades slowly. What a cell knows beyond so many hits fades quickly.
_HALF_LIFE = 14 * DAY
_LASTING_NOTICES, _NOTICES_HALF_LIFE = np.array([20_000, 200]), 4 * HOUR
_LASTING_SALES, _SALES_HALF_LIFE = np.array([300, np.inf]), 2 * DAY
_MIXER = np.int64(-0x61C8864680B583EB)  # spreads a place over all the bits of an ad's key


@dataclass
class Tries:
    """By cell, which is one ad in one place."""

    ad: Ints
    place: Ints
    pending: Floats  # by delay
    settled: Floats
    hits: Floats

    @classmethod
    def none(cls, columns: int) -> Self:
        by_delay = np.zeros((2, 0, len(NOTICE_DELAYS_MS)))
        return cls(*np.zeros((2, 0), np.int64), *by_delay, np.zeros((0, columns)))  # type: ignore[call-arg]

    def age(self, by_ms: int, delays_ms: Floats, fade: Floats | float = 1.0) -> None:
        settling = self.pending * -np.expm1(-by_ms / delays_ms)
        kept = np.reshape(fade * 0.5 ** (by_ms / _HALF_LIFE), (-1, 1))
        self.pending = self.pending - settling
        self.settled, self.hits = (self.settled + settling) * kept, self.hits * kept

    def add_tries(self, cell: Ints, tries: Array, now: int, delays_ms: Floats) -> None:
        weight = tries["weight"][:, None].astype(np.float64)
        pending = weight * np.exp(-np.maximum(now - tries["time"], 0)[:, None] / delays_ms)
        np.add.at(self.pending, cell, pending)
        np.add.at(self.settled, cell, weight - pending)

    def cells_of(self, ad: Ints, place: Ints) -> Ints:
        """It makes those that are new."""
        known = len(self.ad)
        ad, place = np.append(self.ad, ad), np.append(self.place, place)
        _, first, cell = np.unique(ad + place * _MIXER, return_index=True, return_inverse=True)
        for name in ("pending", "settled", "hits"):
            grown = np.zeros((len(first), getattr(self, name).shape[1]))
            grown[cell[:known]] = getattr(self, name)
            setattr(self, name, grown)
        self.ad, self.place = ad[first], place[first]
        return np.asarray(cell[known:], np.int64)

    def trim(self) -> None:
        """Keep the cells with the most tries."""
        if len(self.ad) > _MOST_CELLS:
            kept = (self.pending + self.settled)[:, 0].argsort()[-_MOST_CELLS:]
            vars(self).update({name: each[kept] for name, each in vars(self).items()})


@dataclass
class Experience:
    notices: Tries  # wins, with the impressions and clicks that they brought
    sales: Tries  # clicks on products, with their orders and money
    # Each of these has one cell for all, with a count for each bin of delay.
    notice_delays: Tries  # of impressions, and then of clicks
    sale_delays: Tries
    time: int = 0

    @classmethod
    def none(cls) -> Self:
        return cls(Tries.none(2), Tries.none(2), Tries.none(2 * BINS), Tries.none(BINS))

    @property
    def is_empty(self) -> bool:
        return not (len(self.notices.ad) or len(self.sales.ad))

    def add(self, lessons: Array, now: int) -> None:
        passed_ms, self.time = max(now - self.time, 0), now
        for tries, delays, lasting, half_life in (
            (self.notices, NOTICE_DELAYS_MS, _LASTING_NOTICES, _NOTICES_HALF_LIFE),
            (self.sales, SALE_DELAYS_MS, _LASTING_SALES, _SALES_HALF_LIFE),
        ):
            plenty = (tries.hits / lasting).max(axis=1, initial=1.0)
            tries.age(passed_ms, delays, np.maximum(0.5 ** (passed_ms / half_life), 1 / plenty))
        self.notice_delays.age(passed_ms, NOTICE_DELAYS_MS)
        self.sale_delays.age(passed_ms, SALE_DELAYS_MS)
        self._add_notices(lessons[lessons["kind"] <= Kind.CLICK])
        self._add_sales(lessons[lessons["kind"] > Kind.CLICK])

    def _add_notices(self, lessons: Array) -> None:
        cell, hits = self._add_tries(
            lessons, Kind.WIN, self.notices, self.notice_delays, NOTICE_DELAYS_MS
        )
        column = np.where(hits["kind"] == Kind.CLICK, CLICKS, SHOWN)
        np.add.at(self.notices.hits, (cell, column), hits["weight"])
        np.add.at(self.notice_delays.hits[0], column * BINS + hits["delay"], hits["weight"])
        self.notices.trim()

    def _add_sales(self, lessons: Array) -> None:
        cell, hits = self._add_tries(
            lessons, Kind.PRODUCT_CLICK, self.sales, self.sale_delays, SALE_DELAYS_MS
        )
        np.add.at(self.sales.hits, cell, np.column_stack([hits["weight"], hits["micros"]]))
        np.add.at(self.sale_delays.hits[0], hits["delay"], np.maximum(hits["weight"], 0))
        self.sales.hits = np.maximum(self.sales.hits, 0)  # a reversed sale may have faded
        self.sales.trim()

    def _add_tries(
        self, lessons: Array, kind: Kind, tries: Tries, delays: Tries, delays_ms: Floats
    ) -> tuple[Ints, Array]:
        """Returns the other lessons, which are hits, and their cells."""
        cell, is_try = tries.cells_of(lessons["ad"], lessons["place"]), lessons["kind"] == kind
        tries.add_tries(cell[is_try], lessons[is_try], self.time, delays_ms)
        delays.cells_of(*np.zeros((2, 1), np.int64))
        delays.add_tries(0 * cell[is_try], lessons[is_try], self.time, delays_ms)
        return cell[~is_try], lessons[~is_try]

    def to_bytes(self) -> bytes:
        """A NumPy .npz archive."""
        arrays = {
            f"{part}/{name}": each.astype(np.float32) if each.dtype == np.float64 else each
            for part in _PARTS
            for name, each in vars(getattr(self, part)).items()
        }
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, header=[EXPERIENCE_FORMAT, self.time], **arrays)
        return archive.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                arrays = {
                    n: a.astype(np.float64) if a.dtype == np.float32 else a
                    for n, a in archive.items()
                }
            found, time = arrays["header"].tolist()
            if found != EXPERIENCE_FORMAT:
                raise AdallocError(
                    f"the learned rates have format {found}, which needs a newer adalloc"
                )
            parts = {
                p: Tries(*(arrays[f"{p}/{each.name}"] for each in fields(Tries))) for p in _PARTS
            }
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise AdallocError(
                f"the learned rates are damaged ({error}): delete the key `experience`"
            ) from error
        return cls(**parts, time=time)


_PARTS = "notices", "sales", "notice_delays", "sale_delays"
