"""Compiled readers of the simplest JSON values.

Each takes a place in the text and returns the place after what it read, or `UNUSUAL` for anything
else, valid or not. The text must come from `padded_text`, so that none needs to check for its end.
In the loops, an unsigned index spares Numba's test for a negative one.
"""

from collections.abc import Sequence

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes

UNUSUAL = -1
TO_CLOSE = ord("}") - ord("{")  # and from "[" to "]"

_PADDING = bytes(32)
_DEEPEST = 60  # levels of a value that is skipped, each of which takes a bit
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_TIME_SHAPE = np.frombuffer(b'"0000-00-00T00:00:00', np.uint8)
_OFFSET_SHAPE = np.frombuffer(b"00:00", np.uint8)
_TRUE, _FALSE, _NULL = (np.frombuffer(each, np.uint8) for each in (b"true", b"false", b"null"))
_EXACT_DIGITS = 15  # that a float keeps
QUOTE, COMMA, COLON, OPEN, CLOSE, OPEN_LIST, CLOSE_LIST = b'",:{}[]'
_ZERO, _NINE, _POINT, _PLUS, _MINUS, _E, _CAPITAL_E, _Z = b"09.+-eEZ"
_ENDS_STRING = np.isin(np.arange(256), [*range(32), *b'"\\'])
_IS_SPACE = np.isin(np.arange(256), list(b" \t\n\r"))
_BACKSLASH, _U, _D = b"\\ud"
_IS_ESCAPE = np.isin(np.arange(256), list(b'"\\/bfnrt'))
_IS_HEX = np.isin(np.arange(256), list(b"0123456789abcdefABCDEF"))


def padded_text(records: Sequence[bytes]) -> Codes | None:
    """Returns the records with a zero after each, or None if one is not even UTF-8."""
    try:
        joined = b"\0".join([*records, _PADDING])  # a zero is valid nowhere in JSON
        if not joined.isascii():
            joined.decode()
    except (TypeError, UnicodeDecodeError):
        return None
    return np.frombuffer(joined, np.uint8)


@compiled_in_place
def copy_text(text: Codes, first: int, end: int, out: Codes, size: int) -> int:
    """Append text[first:end] to out[:size], and return the new size."""
    for at in range(end - first):
        out[np.uint64(size + at)] = text[np.uint64(first + at)]
    return size + end - first


@compiled_in_place
def skip_space(text: Codes, at: int) -> int:
    while _IS_SPACE[text[np.uint64(at)]]:
        at += 1
    return at


@compiled_in_place
def read_string(text: Codes, at: int) -> int:
    """One with no escapes, whose bytes are therefore its UTF-8."""
    if text[at] != QUOTE:
        return UNUSUAL
    at += 1
    while not _ENDS_STRING[text[np.uint64(at)]]:
        at += 1
    return at + 1 if text[at] == QUOTE else UNUSUAL


@compiled_in_place
def read_key(text: Codes, at: int) -> tuple[int, int, int]:
    """Returns where its name starts and ends, and where its value starts."""
    at = skip_space(text, at)
    end = read_string(text, at)
    if end == UNUSUAL:
        return 0, 0, UNUSUAL
    colon = skip_space(text, end)
    return at + 1, end - 1, skip_space(text, colon + 1) if text[colon] == COLON else UNUSUAL


@compiled_in_place
def read_number(text: Codes, at: int) -> tuple[int, float, bool]:
    """An unsigned one. The flag says that it is the nearest float, and not just next to that."""
    first = at
    at, digits = _read_digits(text, at, 0)
    if at <= first or (text[first] == _ZERO and at > first + 1):
        return UNUSUAL, 0.0, False
    power = 0
    if text[at] == _POINT:
        first = at + 1
        at, digits = _read_digits(text, first, digits)
        if at <= first:
            return UNUSUAL, 0.0, False
        power = first - at
    if text[at] == _E or text[at] == _CAPITAL_E:
        sign = text[at + 1]
        first = at + 1 + (sign == _PLUS) + (sign == _MINUS)
        at, exponent = _read_digits(text, first, 0)
        if at <= first:
            return UNUSUAL, 0.0, False
        power += -exponent if sign == _MINUS else exponent
    if abs(power) >= len(_EXACT_POWERS):
        return UNUSUAL, 0.0, False
    scale = _EXACT_POWERS[abs(power)]
    return at, digits / scale if power < 0 else digits * scale, digits <= 2**53


@compiled_in_place
def read_as_text(text: Codes, at: int) -> tuple[int, int, int]:
    """A value that is written as `attribute_text` would write it, and where that starts and ends.

    The text of a null ends before it starts.
    """
    if text[at] == QUOTE:
        end = read_string(text, at)
        return end, at + 1, end - 1
    if _has_shape(text, at, _NULL):
        return at + len(_NULL), 0, -1
    for word in (_TRUE, _FALSE):
        if _has_shape(text, at, word):
            return at + len(word), at, at + len(word)
    first = at + (text[at] == _MINUS)
    end, whole = _read_digits(text, first, 0)
    if end <= first or (text[first] == _ZERO and end > first + 1):
        return UNUSUAL, 0, 0
    if text[end] != _POINT:
        return end if whole or first == at else UNUSUAL, at, end
    point = end
    end, _ = _read_digits(text, point + 1, 0)
    if end <= point + 1 or text[end - 1] == _ZERO or end - first > _EXACT_DIGITS:
        return UNUSUAL, 0, 0
    return end if whole or text[point + 1] != _ZERO else UNUSUAL, at, end  # not 1e-05


@compiled_in_place
def read_time(text: Codes, at: int) -> tuple[int, float]:
    """Unix seconds, from RFC 3339 in this century with at most microseconds."""
    if not _has_shape(text, at, _TIME_SHAPE) or _pair(text, at + 1) != 20:
        return UNUSUAL, 0.0
    year, month, day = _pair(text, at + 3), _pair(text, at + 6), _pair(text, at + 9)
    hour, minute, second = _pair(text, at + 12), _pair(text, at + 15), _pair(text, at + 18)
    if not (1 <= month <= 12 and hour < 24 and minute < 60 and second < 60):
        return UNUSUAL, 0.0
    is_leap = year % 4 == 0
    day_of_year = _DAYS_BEFORE[month - 1] + (is_leap and month > 2) + day - 1
    if day < 1 or day_of_year >= _DAYS_BEFORE[month] + (is_leap and month >= 2):
        return UNUSUAL, 0.0
    days = 10_957 + 365 * year + (year + 3) // 4 + day_of_year  # 2000 began on day 10,957

    at, micros = at + len(_TIME_SHAPE), 0
    if text[at] == _POINT:
        first = at + 1
        at, micros = _read_digits(text, first, 0)
        if not first < at <= first + 6:
            return UNUSUAL, 0.0
        micros *= int(_EXACT_POWERS[first + 6 - at])
    at, offset = _read_offset(text, at)
    if at == UNUSUAL or text[at] != QUOTE:
        return UNUSUAL, 0.0
    seconds = ((days * 24 + hour) * 60 + minute - offset) * 60 + second
    return at + 1, (seconds * 1_000_000 + micros) / 1e6


@compiled_in_place
def skip_value(text: Codes, at: int) -> int:
    """Check a value of any kind."""
    depth = in_objects = 0  # a bit for each open bracket, with the innermost lowest
    while True:
        is_first = text[at] == OPEN or text[at] == OPEN_LIST
        if is_first:
            at, depth, in_objects = at + 1, depth + 1, 2 * in_objects + int(text[at] == OPEN)
        else:
            at = _skip_scalar(text, at)
        if at == UNUSUAL or depth > _DEEPEST:
            return UNUSUAL
        while depth:
            at = skip_space(text, at)
            if text[at] != (CLOSE if in_objects & 1 else CLOSE_LIST):
                break
            at, depth, in_objects, is_first = at + 1, depth - 1, in_objects >> 1, False
        if not depth:
            return at
        if not is_first:
            if text[at] != COMMA:
                return UNUSUAL
            at = skip_space(text, at + 1)
        if in_objects & 1:
            at = read_key(text, at)[2]
            if at == UNUSUAL:
                return UNUSUAL


@compiled_in_place
def _skip_scalar(text: Codes, at: int) -> int:
    if text[at] != QUOTE:
        for word in (_TRUE, _FALSE, _NULL):
            if _has_shape(text, at, word):
                return at + len(word)
        return read_number(text, at + (text[at] == _MINUS))[0]
    while True:
        at += 1
        while not _ENDS_STRING[text[np.uint64(at)]]:
            at += 1
        if text[at] != _BACKSLASH:
            return at + 1 if text[at] == QUOTE else UNUSUAL
        at += 1
        if text[at] == _U and text[at + 1] | 32 != _D:  # one from D000 on may be half of a pair
            for digit in range(at + 1, at + 5):
                if not _IS_HEX[text[digit]]:
                    return UNUSUAL
        elif not _IS_ESCAPE[text[at]]:
            return UNUSUAL


@compiled_in_place
def _read_offset(text: Codes, at: int) -> tuple[int, int]:
    """In minutes."""
    if text[at] == _Z:
        return at + 1, 0
    if (text[at] != _PLUS and text[at] != _MINUS) or not _has_shape(text, at + 1, _OFFSET_SHAPE):
        return UNUSUAL, 0
    hours, minutes = _pair(text, at + 1), _pair(text, at + 4)
    if hours >= 24 or minutes >= 60:
        return UNUSUAL, 0
    return at + 6, (hours * 60 + minutes) * (1 if text[at] == _PLUS else -1)


@compiled_in_place
def _read_digits(text: Codes, at: int, number: int) -> tuple[int, int]:
    """Append them to a number."""
    while _ZERO <= text[np.uint64(at)] <= _NINE:
        if number >= 10**17:
            return UNUSUAL, 0
        at, number = at + 1, number * 10 + int(np.int64(text[np.uint64(at)]) - _ZERO)
    return at, number


@compiled_in_place
def _has_shape(text: Codes, at: int, shape: Codes) -> bool:
    """A 0 in the shape stands for any digit."""
    for index in range(len(shape)):
        byte = text[at + index]
        if not (_ZERO <= byte <= _NINE if shape[index] == _ZERO else byte == shape[index]):
            return False
    return True


@compiled_in_place
def _pair(text: Codes, at: int) -> int:
    return int((np.int64(text[at]) - _ZERO) * 10 + np.int64(text[at + 1]) - _ZERO)
