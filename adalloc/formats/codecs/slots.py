"""A request with several slots becomes one event for each."""

from msgspec.structs import replace

from adalloc.formats.codecs.expansion import limit_copies
from adalloc.model.event import MAX_ID_LENGTH, Event
from adalloc.model.terms import Terms

MAX_SLOT_BIDS = 40_000  # each slot repeats the bids, so a small record could grow very large


def in_slots(event: Event) -> list[Event]:
    """Raises ValueError if they would pass a limit."""
    if (count := event.slots) is None:
        return [event]
    if len(f"{event.id}:{count}") > MAX_ID_LENGTH:
        raise ValueError(f"with its slot's number, the id is over {MAX_ID_LENGTH} characters")
    for name, each in (("bids", event.bids), ("products", event.products)):
        if count * len(each or ()) > MAX_SLOT_BIDS:
            raise ValueError(f"slots times {name} is over the limit of {MAX_SLOT_BIDS}")
    limit_copies(count, "slots", event.attrs, event.terms, event.products, event.quality)
    terms = replace(event.terms or Terms(event.id), request=event.id, slots=count)
    return [
        replace(event, id=f"{event.id}:{slot}", slots=None, terms=replace(terms, slot=slot))
        for slot in range(1, count + 1)
    ]
