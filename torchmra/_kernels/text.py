"""The compiled reader of plain lines of numbers. It gives up on any other line.

Its twin is ``Notation.split`` with ``Notation.number``, which then reads that line or names its
fault. The two give the same bits. Every line here ends in a line feed, which stops each loop.
"""

from fractions import Fraction
from math import ldexp, nan

import numpy as np

from .._util.checks import Array
from .native import byte_at, high_word, inlined, kernel, leading_zeros, word_at

_TAB, _LINE_FEED, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE, _TILDE = b'\t\n "+-09~'
_D, _E = b"de"
_LOWER_CASE = 0x20
# By byte. Signs come at random, so looking them up is faster than a branch.
_IS_SIGN = np.isin(np.arange(256), [_PLUS, _MINUS]).astype(np.int8)
_SIGNS = np.where(np.arange(256) == _MINUS, -1, 1).astype(np.int8)
# Stands for any white space, as a delimiter.
BLANKS = -1

_U = np.uint64
_ONE, _TEN, _ALL_BITS = map(_U, (1, 10, 2**64 - 1))
# Each of these is the same byte eight times. The second carries any above nine into its top bit.
_ZEROS, _ABOVE_NINE, _TOP_BITS = (_U(byte * 0x0101010101010101) for byte in (_ZERO, 0x76, 0x80))
_NAN, _THREE_LOWER_CASE, _THREE_BYTES = map(_U, (0x6E616E, 0x202020, 0xFFFFFF))
# A word holds any number of so many digits.
_MOST_DIGITS = 19
_WHOLE_POWERS = np.array([10**power for power in range(_MOST_DIGITS)], _U)
# A double holds every whole number up to the first, and each of these powers of ten.
_EXACT_DIGITS, _EXACT_POWERS = _U(2**53), np.array([float(10**power) for power in range(23)])
# Powers of ten up to this one can neither overflow nor underflow.
_LARGEST_POWER = 250


def _powers_of_ten() -> tuple[Array, Array]:
    """Each one's first 128 bits, as two words, and the value of the place just above them."""
    words, scales = [], []
    for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1):
        bits = int(Fraction(10) ** power * 2**1000)
        words.append(divmod(bits >> (bits.bit_length() - 128), 2**64))
        scales.append(ldexp(1, bits.bit_length() - 1000))
    return np.array(words, _U), np.array(scales)


_POWERS, _SCALES = _powers_of_ten()


@kernel
def read_lines(
    text: int,
    starts: Array,
    places: Array,
    name_column: int,
    delimiter: int,
    point: int,
    d_exponents: bool,
    values: Array,
    names: Array,
    is_read: Array,
) -> None:
    """Cell ``j`` of line ``i`` goes to ``values[i, places[j]]``, unless that place is negative.

    ``text`` is an address. Eight bytes must be readable after its last line feed. ``names[i]``
    gets the start and the end of the line's name.
    """
    tab = _SPACE if delimiter == _TAB else _TAB
    for line in range(len(starts)):
        at, is_plain = text + starts[line], True
        for column in range(len(places)):
            is_quoted = False
            if byte_at(at) <= _QUOTE:
                while byte_at(at) == _SPACE:
                    at += 1
                is_quoted = byte_at(at) == _QUOTE
                at = _after_blanks(at + is_quoted, tab)
            first = at
            if places[column] >= 0:
                values[line, places[column]], at = _number(at, point, d_exponents)
            else:
                at = _end_of_word(at, _QUOTE if is_quoted else delimiter)
            if column == name_column:
                names[line, 0], names[line, 1] = first - text, at - text
            if is_quoted:
                is_plain = byte_at(at) == _QUOTE
                at += is_plain
            elif byte_at(at) == delimiter:
                at += 1
                continue
            end, at = at, _after_blanks(at, tab)
            if delimiter == BLANKS:
                is_plain &= end > first and (at > end or byte_at(at) == _LINE_FEED)
            elif byte_at(at) == delimiter:
                at += 1
            else:
                is_plain &= column == len(places) - 1 and byte_at(at) == _LINE_FEED
            if not is_plain:
                break
        while byte_at(at) == _SPACE or byte_at(at) == tab or byte_at(at) == delimiter:
            at += 1
        is_read[line] = is_plain and byte_at(at) == _LINE_FEED


@inlined
def _after_blanks(at: int, tab: int) -> int:
    while byte_at(at) == _SPACE or byte_at(at) == tab:
        at += 1
    return at


@inlined
def _end_of_word(at: int, end: int) -> int:
    """Among blanks it stops at whatever is not ASCII, which may be white space too."""
    while byte_at(at) != end and byte_at(at) != _QUOTE and byte_at(at) != _LINE_FEED:
        if end == BLANKS and not _SPACE < byte_at(at) <= _TILDE:
            break
        at += 1
    return at


@inlined
def _number(first: int, point: int, d_exponents: bool) -> tuple[float, int]:
    """The number at ``first`` and its end. Without one, NaN and ``first``: an empty cell."""
    start = at = first + _IS_SIGN[byte_at(first)]
    digits, power, is_cut = _U(0), 0, False
    while _ZERO <= byte_at(at) <= _NINE:
        digits, at = digits * _TEN + _U(byte_at(at) - _ZERO), at + 1
    count = at - start
    if byte_at(at) == point:
        digits, end = _more_digits(digits, at + 1)
        count, power, at = end - start - 1, at + 1 - end, end
    if not count:
        is_nan = (word_at(first) | _THREE_LOWER_CASE) & _THREE_BYTES == _NAN
        return nan, first + 3 * is_nan
    if count > _MOST_DIGITS:
        digits, dropped = _first_digits(start, at)
        power, is_cut = power + dropped, dropped > 0
    if byte_at(at) | _LOWER_CASE == _E or (d_exponents and byte_at(at) | _LOWER_CASE == _D):
        sign, exponent = byte_at(at + 1), 0
        start = at = at + 1 + _IS_SIGN[sign]
        while _ZERO <= byte_at(at) <= _NINE and exponent <= _LARGEST_POWER:
            exponent = 10 * exponent + byte_at(at) - _ZERO
            at += 1
        if at == start:
            return nan, first
        power += _SIGNS[sign] * exponent
    value = _rounded(digits, power)
    # With digits cut off, the number lies between two, which must round alike.
    if value != value or (is_cut and value != _rounded(digits + _ONE, power)):
        return nan, first
    return _SIGNS[byte_at(first)] * value, at


@inlined
def _more_digits(digits: np.uint64, at: int) -> tuple[np.uint64, int]:
    """``digits`` followed by those from ``at`` on, and the end of those."""
    word = word_at(at) ^ _ZEROS
    while not ((word + _ABOVE_NINE) | word) & _TOP_BITS:
        # Eight at once: neighbours are joined into pairs, those into fours, and those into one.
        word = (word * _TEN + (word >> _U(8))) & _U(0x00FF00FF00FF00FF)
        word = (word * _U(100) + (word >> _U(16))) & _U(0x0000FFFF0000FFFF)
        word = (word * _U(10_000) + (word >> _U(32))) & _U(0xFFFFFFFF)
        digits, at = digits * _U(10**8) + word, at + 8
        word = word_at(at) ^ _ZEROS
    while _ZERO <= byte_at(at) <= _NINE:
        digits, at = digits * _TEN + _U(byte_at(at) - _ZERO), at + 1
    return digits, at


@inlined
def _first_digits(start: int, stop: int) -> tuple[np.uint64, int]:
    """As many of a long number's digits as a word holds, and how many more there are."""
    digits, dropped = _U(0), 0
    for at in range(start, stop):
        if _ZERO <= byte_at(at) <= _NINE:
            if digits < _WHOLE_POWERS[_MOST_DIGITS - 1]:
                digits = digits * _TEN + _U(byte_at(at) - _ZERO)
            else:
                dropped += 1
    return digits, dropped


@inlined
def _rounded(digits: np.uint64, power: int) -> float:
    """The double nearest to ``digits * 10**power``; NaN if that is too near a tie to tell.

    The method is Eisel and Lemire's: multiply by the power's first 128 bits.
    """
    if not digits:
        return 0.0
    if digits <= _EXACT_DIGITS and abs(power) < len(_EXACT_POWERS):
        exact = float(_EXACT_POWERS[abs(power)])
        return float(digits) / exact if power < 0 else float(digits) * exact
    if abs(power) > _LARGEST_POWER:
        return nan
    shift, row = leading_zeros(digits), power + _LARGEST_POWER
    digits <<= _U(shift)
    carry = high_word(digits, _POWERS[row, 1])
    low = digits * _POWERS[row, 0] + carry
    high = high_word(digits, _POWERS[row, 0]) + _U(low < carry)
    # The first 53 bits are kept. What was cut from the power adds less than 2 to the low word.
    spare = _U(10) + (high >> _U(63))
    half = _ONE << (spare - _ONE)
    rest = high & (half + half - _ONE)
    if (rest == half and not low) or (rest == half - _ONE and low >= _ALL_BITS - _ONE):
        return nan
    kept = (high >> spare) + _U(rest >= half)
    return float(kept) * float(_ONE << spare) / float(_ONE << _U(shift)) * float(_SCALES[row])
