"""What packing chooses among, and the monotone submodular functions that value a choice."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Protocol

import numpy as np

from adalloc.errors import InputError
from adalloc.online import checks


class Item(checks.Record, frozen=True):
    """`reaches` is the share of each audience that the item would reach on its own."""

    uses: dict[str, float]
    value: float = 0.0
    reaches: dict[str, float] = {}  # noqa: RUF012 (msgspec copies an empty default)
    predicted: bool | None = None

    def __post_init__(self) -> None:
        if not self.uses:
            raise InputError("the item uses no budget")
        checks.all_positive("the use", self.uses)
        checks.within("value", self.value, 0, checks.LARGEST)
        for audience, share in self.reaches.items():
            checks.within(f"the share reached of {audience!r}", share, 0, 1)


class Objective(Protocol):
    """The multilinear extension F of a set function: its mean if fractions are read as chances."""

    @property
    def value(self) -> float: ...

    def gain(self, item: Item) -> float:
        """The slope of F in a new item's fraction."""

    def add(self, item: Item, fraction: float) -> None: ...


class Reach:
    """The items' own values, plus the people reached at least once. Linear with no audiences."""

    def __init__(self, audiences: Mapping[str, float]) -> None:
        self._unreached = dict(audiences)
        self.value = 0.0

    def gain(self, item: Item) -> float:
        return item.value + sum(self._unreached[a] * share for a, share in item.reaches.items())

    def add(self, item: Item, fraction: float) -> None:
        self.value += fraction * self.gain(item)
        for audience, share in item.reaches.items():
            self._unreached[audience] *= 1 - fraction * share


class Sampled:
    """Any set function, with F estimated on `draws` random roundings of the fractions so far."""

    def __init__(
        self, function: Callable[[Sequence[Item]], float], rng: np.random.Generator, draws: int = 64
    ) -> None:
        self._function, self._rng = function, rng
        self._sets: list[list[Item]] = [[] for _ in range(draws)]

    @property
    def value(self) -> float:
        return fmean(map(self._function, self._sets))

    def gain(self, item: Item) -> float:
        return fmean(self._function([*chosen, item]) for chosen in self._sets) - self.value

    def add(self, item: Item, fraction: float) -> None:
        for chosen in self._sets:
            if self._rng.random() < fraction:
                chosen.append(item)
