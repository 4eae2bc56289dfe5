"""A share of voice: so much of a campaign's eligible traffic, ahead of the rest of its tier."""

from adalloc.allocators.award import DECLINED, BatchState
from adalloc.allocators.notes import VOICE_OWED
from adalloc.compiled import compiled_in_place

_WHOLE = 1_000_000  # parts of an impression
_FIRST = 1e15  # above the score of any bid


@compiled_in_place
def count_bid(state: BatchState, campaign: int, share: float) -> None:
    state.notes[campaign, VOICE_OWED] += round(share * _WHOLE)


@compiled_in_place
def voice_score(state: BatchState, campaign: int, share: float) -> float:
    """Of those whose turn it is, the one that has waited longest wins."""
    owed = state.notes[campaign, VOICE_OWED] / _WHOLE
    return _FIRST + owed / share if owed >= 0.5 else DECLINED


@compiled_in_place
def count_win(state: BatchState, campaign: int) -> None:
    state.notes[campaign, VOICE_OWED] -= _WHOLE
