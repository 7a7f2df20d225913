"""Finds and numbers the keys that occur several times, in a table that fits the processor's cache.

A word of the table serves 32 keys. Its low half has a bit for each that is repeated. Its high half
has at first a bit for each that was seen, and later the count of the repeated keys before the word.
"""

from .jit import Indices, OutIndices, inline, kernel

KEYS_A_WORD = 32
_LOW = 2**32 - 1


@inline
def _ones(bits: int) -> int:
    """How many of 32 bits are set."""
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return ((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) & _LOW) >> 24


@kernel
def mark_keys(keys: Indices, table: OutIndices) -> None:
    """Note some more keys in a table that started as zeros."""
    for i in range(keys.size):
        word, bit = table[keys[i] >> 5], 1 << (keys[i] & 31)
        table[keys[i] >> 5] = word | (bit << 32) | ((word >> 32) & bit)


@kernel
def count_repeated(table: OutIndices) -> int:
    """End the marking, and return how many keys are repeated."""
    count = 0
    for i in range(table.size):
        repeated = table[i] & _LOW
        table[i] = (count << 32) | repeated
        count += _ones(repeated)
    return count


@kernel
def number_repeated(table: Indices, keys: OutIndices) -> None:
    """Replace each key by its place among the repeated ones, or by −1."""
    for i in range(keys.size):
        word, bit = table[keys[i] >> 5], 1 << (keys[i] & 31)
        is_repeated = (word >> (keys[i] & 31)) & 1
        keys[i] = ((word >> 32) + _ones(word & (bit - 1)) + 1) * is_repeated - 1
