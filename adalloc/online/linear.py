"""Linear programs written a column at a time, with rows named by any key, and solved by HiGHS."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from adalloc.errors import AdallocError
from adalloc.model.arrays import Floats

Uses = dict[Hashable, float]


class Column(NamedTuple):
    """A variable from 0 to `most`, with what each unit of it earns and takes from each row."""

    value: float
    uses: Uses
    most: float = np.inf


class LinearSolution(NamedTuple):
    value: float
    amounts: Floats  # per column
    prices: dict[Hashable, float]  # the dual value of each row that some column uses


def maximise(columns: Iterable[Column], limits: Mapping[Hashable, float]) -> LinearSolution:
    """Earn the most with every row's use within its limit. A row with none has a limit of zero."""
    variables = list(columns)
    if not variables:
        return LinearSolution(0.0, np.zeros(0), {})
    rows: dict[Hashable, int] = {}
    row_of = [rows.setdefault(key, len(rows)) for column in variables for key in column.uses]
    column_of = np.repeat(np.arange(len(variables)), [len(column.uses) for column in variables])
    uses = [use for column in variables for use in column.uses.values()]
    found = linprog(
        [-column.value for column in variables],
        A_ub=coo_array((uses, (row_of, column_of)), shape=(len(rows), len(variables))),
        b_ub=[limits.get(key, 0.0) for key in rows],
        bounds=[(0, column.most) for column in variables],
        # Presolve is quadratic in columns that differ only in value, as arrivals often do.
        options={"presolve": False},
        method="highs-ipm",
    )
    if not found.success:
        raise AdallocError(f"HiGHS found no optimum; try units nearer to 1. {found.message}")
    prices = dict(zip(rows, (-found.ineqlin.marginals).tolist(), strict=True))
    return LinearSolution(0.0 - float(found.fun), np.maximum(found.x, 0), prices)
