"""Decision rules on arrays, one to a file or folder, and the registry that finds them by name."""

from dataclasses import fields
from importlib import import_module

import msgspec

from adalloc.allocators.base import Allocator
from adalloc.errors import InputError

# Imported on demand, so that a process loads only the rule that it runs.
ALLOCATORS = {
    "adaptive": "adaptive.Adaptive",
    "greedy": "greedy.Greedy",
    "balance": "balance.Balance",
    "weighted-balance": "weighted_balance.WeightedBalance",
    "proportional": "proportional.Proportional",
    "primal-dual": "primal_dual.PrimalDual",
    "potentials": "potentials.Potentials",
}


def make_allocator(spec: str, seed: int = 0) -> Allocator:
    """The allocator for a name with any options, such as `greedy:remainder=true`."""
    name, *settings = (part.strip() for part in spec.split(":"))
    if name not in ALLOCATORS:
        raise InputError(f"there is no allocator {name!r}; choose from {', '.join(ALLOCATORS)}")
    module, _, class_name = ALLOCATORS[name].partition(".")
    kind: type[Allocator] = getattr(import_module(f"{__name__}.{module}"), class_name)
    options = {key: value for key, _, value in (each.partition("=") for each in settings)}
    known = [field.name for field in fields(kind)]
    if unknown := options.keys() - known:
        raise InputError(f"{name} has no option {min(unknown)!r}; it has {', '.join(known)}")
    try:
        return msgspec.convert({"seed": seed, **options}, kind, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"allocator {spec!r}: {error}".replace("`", "").replace("$.", "")
        ) from None
