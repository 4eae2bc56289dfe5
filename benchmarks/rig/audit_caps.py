"""Hold each user's wins against the frequency caps of a campaign file, with no adalloc code.

Only wins that are billed at the decision are judged: a late notice may take a count past its cap.
"""

import numpy as np

_MILLISECONDS = {"minute": 60_000, "hour": 3_600_000, "day": 86_400_000}


def audit_caps(wins, rows):
    """Returns how many times a user reached a cap, and how many times one was passed.

    `wins` has a row for each: a user, a campaign's number and a time. All are of one UTC day.
    """
    reached = passed = 0
    for members, written in _owners(rows):
        user, _, time = wins[np.isin(wins[:, 1], members)].T
        user = np.unique(user, return_inverse=True)[1]
        moments = np.sort(user << 42 | time)  # each user's wins in order, far from the next user's
        for amount, _, *length, unit in map(str.split, written.split(";")):
            span = _MILLISECONDS[unit.removesuffix("s")]
            since = int(*length) * span if length else moments % (1 << 42) % span
            count = np.arange(1, len(moments) + 1) - moments.searchsorted(moments - since)
            reached += int((count == int(amount)).sum())
            passed += int((count > int(amount)).sum())
    return reached, passed


def _owners(rows):
    """The campaigns that share some caps, by number, and those caps as the file writes them."""
    stated = [(row["advertiser"], row["advertiser_frequency_cap"]) for row in rows]
    for name, caps in set(stated):
        if caps:
            yield [at for at, (other, _) in enumerate(stated) if other == name], caps
    for at, row in enumerate(rows):
        if caps := row["frequency_cap"]:
            yield [at], caps
