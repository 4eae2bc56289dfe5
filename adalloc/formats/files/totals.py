"""Find rows of totals. Read as a campaign, one would be a budget as large as all the others."""

import logging
import re
from collections.abc import Sequence

from adalloc.formats.files.entries import Draft, Entry
from adalloc.model.campaign import Campaign
from adalloc.model.counters import LIMIT_FIELDS
from adalloc.text import quoted

log = logging.getLogger(__name__)

_SUM = (
    r"(?:sub|grand)?tota(?:ls?|al|le|li|lt|ux|les)|sum|summary|(?:zwischen|gesamt)?summe|suma|summa|"
    r"somme|(?:ins)?gesamt(?:ergebnis)?|overall|average|razem|celkem|toplam|yhteensä|итого|всего|"
    r"合計|合计|総計|总计|小計|합계|σ|∑"
)
_MAYBE_SUM = r"all|everything|combined|aggregated?|cumulative|together|tot|ttl|portfolio|rollup"
_FILLER = r"grand|sub|all|of|for|the|campaigns?|line|items?|rows?|account|report|g[eé]n[eé]ral"
_ONLY_TOTAL = re.compile(
    rf"\W*(?:(?:{_FILLER})[\W_]+)*(?:{_SUM})(?::.*|\s*\(.*\)|(?:[\W_]+(?:{_FILLER}))*\W*)"
    rf"|(?:{_SUM}) (?:for|of|across|over) .*"
    r"|(?:results? from )?(?:all|\d[\d,]*) (?:campaigns?|line items?|rows?|records?|results?)",
    re.IGNORECASE,
)
_SAYS_TOTAL = re.compile(rf"(?<![^\W_])(?:{_SUM}|{_MAYBE_SUM})(?![^\W_])", re.IGNORECASE)
_MOST_SUSPECTS = 200
_CAUSE = "{} looks like a row of totals: remove it, or if it is a campaign, state its pacing"


def drop_labelled_totals(draft: Draft) -> None:
    """An ad manager's own are left out. In a file made by hand, one might be a campaign."""
    kept = []
    for entry in draft.entries:
        name = str(entry.values.get("id", ""))
        label = name if name.strip("-— ") else str(entry.values.get("name", ""))
        if _has_own_terms(entry) or not _ONLY_TOTAL.fullmatch(label[:100]):
            kept.append(entry)
        elif draft.is_from_ad_manager:
            log.warning("%s: leaving out %s, which holds totals", draft.file, entry.place)
        else:
            draft.reject(entry, "id", _CAUSE.format(quoted(label)))
    draft.entries = kept


def reject_sums(read: Sequence[tuple[Entry, Campaign]], draft: Draft) -> None:
    """A total in other words shows in its figures, and in what it lacks."""
    campaigns = [campaign for _, campaign in read]
    worded = [at for at, each in enumerate(campaigns) if _SAYS_TOTAL.search(each.id)]
    for at in {*worded[:_MOST_SUSPECTS], *worded[-1:], 0, len(read) - 1} if len(read) > 1 else ():
        entry, others = read[at][0], [*campaigns[:at], *campaigns[at + 1 :]]
        if _has_own_terms(entry):
            continue
        if at in worded:
            is_total = _sums(campaigns[at], others) or _sums(campaigns[at], campaigns[:at], True)
        else:
            shared = set.intersection(*(each.model_fields_set for each in others))
            is_bare = bool(shared - campaigns[at].model_fields_set - set(LIMIT_FIELDS))
            is_total = len(others) >= (2 if is_bare else 5) and _sums(campaigns[at], others)
            is_total &= is_bare or not re.search(r"\d", campaigns[at].id)
        if is_total:
            draft.reject(entry, "id", _CAUSE.format(quoted(campaigns[at].id)))


def _has_own_terms(entry: Entry) -> bool:
    return not entry.values.keys().isdisjoint(("pacing", "targeting", "keyword_bids"))


def _sums(total: Campaign, others: Sequence[Campaign], or_last_few: bool = False) -> bool:
    """Whether each of its limits is the sum of the others'."""
    left = {name: value for name in LIMIT_FIELDS if (value := getattr(total, name))}
    for other in reversed(others if left else ()):
        left = {name: value - (getattr(other, name) or 0) for name, value in left.items()}
        if min(left.values()) < 0 or (or_last_few and not any(left.values())):
            break
    return bool(left) and not any(left.values())
