"""Whose ad a log's outcome says was clicked."""

from adalloc.model.event import EventOutcome

# Most logs say only that the ad was clicked, and not whose it was.
ANY_CAMPAIGN = "*"


def is_clicked(outcome: EventOutcome, campaign: str) -> bool:
    return campaign in outcome.clicked or ANY_CAMPAIGN in outcome.clicked
