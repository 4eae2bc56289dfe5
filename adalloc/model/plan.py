"""What the trainer hands to the workers."""

import io
import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adalloc.errors import AdallocError
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.periods import BUCKET, MINUTE
from adalloc.model.rate_model import RateModel

PLAN_FORMAT = 3
HORIZON = 100  # buckets, enough for a day of 25 hours
_STORED_AS = {"smoothing": "heat", "mean_use_per_win": "grain"}


@dataclass(frozen=True)
class Plan:
    """Prices and planned use for the buckets from `made_at` on.

    A resource's plan has two plan days: until its account's next midnight, and after it. The second
    carries serving over midnight until the trainer has run again.
    """

    made_at: int  # event time

    # By resource, and where there are two columns by plan day.
    resources: list[str]
    midnight: Ints
    price: Floats  # the value given up for one micro, or one impression, of the limit
    slope: Floats  # the rise in price that slows use by a factor of e
    reserve: Floats  # the part of the limit kept for after the plan day
    mean_use_per_win: Floats
    curve: Array  # planned use since `made_at`, then and at the end of each bucket

    # By account, in micros and impressions, for the local day of `made_at`.
    accounts: list[str]
    delivered: Floats  # before `made_at`
    projected: Floats  # by the end of the day
    elapsed: Array  # the share of the day's eligible traffic gone by, at the same knots as `curve`

    smoothing: float  # ties are split among bids within about this share of the best
    drift: float = 0.0  # distance between the forecast and the traffic, from 0 to 1
    fallback: float = 0.0  # weight on Weighted-Balance while the plan is fresh
    gap: float = 0.0  # how far the solver may be from the sample's optimum
    sampled: int = 0  # events that it was solved on
    campaigns_version: int = 0
    version: int = 0

    # Format 1 has none of these.
    flights: FlightPlan | None = None
    finish: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # when a goal is to be met

    # Formats 1 and 2 have none of these. By resource: at each knot of `curve`, the count of its
    # account's bids today beyond which traffic is a surge; and its use for each bid beyond that.
    surge_from: Array = field(default_factory=lambda: np.zeros((0, HORIZON + 1)))
    surge_share: Floats = field(default_factory=lambda: np.zeros(0))
    ranking: Floats = field(default_factory=lambda: np.zeros((0, 4)))  # see `adaptive.tiers`
    forecast_error: float = 0.0  # the site's over a day, as a share: see `trainer.forecasting`
    rates: RateModel | None = None

    allocator: str = "adaptive"
    learned: dict[str, Array] = field(default_factory=dict)  # that allocator's own, by account

    @property
    def knots(self) -> Ints:
        return knots_from(self.made_at)

    def is_finite(self) -> bool:
        tables = [*vars(self).values(), *(vars(self.flights).values() if self.flights else [])]
        arrays = [each for each in tables if isinstance(each, np.ndarray)]
        numbers = np.array([self.smoothing, self.drift, self.fallback])
        return all(np.isfinite(each).all() for each in [*arrays, *self.learned.values(), numbers])

    def is_for(self, catalog: Catalog) -> bool:
        return (self.campaigns_version, self.resources) == (catalog.version, catalog.resource_names)

    def resource_rows(self, catalog: Catalog) -> Ints:
        """This plan's row for each resource of a catalog, or -1 if the limit is newer."""
        return positions(catalog.resource_names, self.resources)

    def learned_by_account(self, name: str, catalog: Catalog, default: float) -> Array:
        """One of `learned` in the order of a catalog's accounts, with a default for new ones."""
        table = self.learned[name]
        padded = np.concatenate([table, np.full((1, *table.shape[1:]), default, table.dtype)])
        return padded[positions(catalog.accounts, self.accounts)]

    def to_bytes(self) -> bytes:
        """A NumPy .npz archive, with everything that is not an array as JSON in `header`."""
        values = {_STORED_AS.get(name, name): each for name, each in vars(self).items()}
        arrays = {f"tables/{name}": table for name, table in values.pop("learned").items()}
        if flights := values.pop("flights"):
            arrays |= {f"flights/{name}": table for name, table in vars(flights).items()}
        if rates := values.pop("rates"):
            arrays |= {f"rates/{name}": table for name, table in rates.as_arrays().items()}
        arrays |= {name: each for name, each in values.items() if isinstance(each, np.ndarray)}
        header = {name: each for name, each in values.items() if name not in arrays}
        text = json.dumps({"format": PLAN_FORMAT, **header}).encode()
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, header=np.frombuffer(text, np.uint8), **arrays)
        return archive.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Plan":
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                values: dict[str, Any] = dict(archive)
            values |= json.loads(values.pop("header").tobytes())
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise AdallocError(f"the stored plan is damaged ({error}): train again") from error
        if (found := values.pop("format")) not in range(1, PLAN_FORMAT + 1):
            raise AdallocError(f"the plan has format {found}, which needs a newer adalloc")
        values.pop("cold_fallback", None)  # of format 2; it is a part of `fallback` too
        values.pop("need", None)  # of format 2, whose prices are for one priority at a time
        for name, stored in _STORED_AS.items():
            values[name] = values.pop(stored)
        learned, flights = _pop_folder(values, "tables/"), _pop_folder(values, "flights/")
        if rates := _pop_folder(values, "rates/"):
            values["rates"] = RateModel.from_arrays(rates)
        return cls(**values, learned=learned, flights=FlightPlan(**flights) if flights else None)


def _pop_folder(values: dict[str, Any], folder: str) -> dict[str, Any]:
    names = [name for name in values if name.startswith(folder)]
    return {name.removeprefix(folder): values.pop(name) for name in names}


def next_training(last: int, first_event: int) -> int:
    """At each bucket's edge, and sooner in a stream's first minutes, while a little tells a lot."""
    return min((last // BUCKET + 1) * BUCKET, last + max(MINUTE, last - first_event))


def knots_from(time: int) -> Ints:
    """This time, and the end of each bucket of the horizon that starts in it."""
    knots = (time // BUCKET + np.arange(HORIZON + 1)) * BUCKET
    knots[0] = time
    return knots


def positions(wanted: list[str], among: list[str]) -> Ints:
    """Where each wanted name stands, or -1."""
    index = {name: at for at, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in wanted], np.int64)
