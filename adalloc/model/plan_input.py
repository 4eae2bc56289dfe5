"""What the trainer expects of the coming hours, as the input to any way of planning them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch, concatenate
from adalloc.model.catalog import Catalog


@dataclass(frozen=True)
class PlanInput:
    """Weighted traffic from `now` to the end of a plan's horizon, and the limits it may use."""

    catalog: Catalog
    now: int
    traffic: Batch  # in bucket order, holding only the bids that will be eligible
    weight: Floats  # how many coming events each one stands for
    midnight: Ints  # by account: the end of its local day, and so of the first plan day
    used: Ints  # by account and counter
    # By account, counter and plan day: what may be used, or inf. A total is spread over its flight.
    allowance: Floats
    # The sample of the events since a time, as `traffic` and `weight` are of those to come.
    seen: Callable[[int], tuple[Batch, Floats]] = lambda _since: (concatenate([]), np.zeros(0))
