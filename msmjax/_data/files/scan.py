"""Quick passes over the bytes of a text, in blocks that stay in the processor's cache."""

import re
from collections.abc import Iterator

import numpy as np

_BLOCK = 2**18


def _blocks(data: bytes, start: int, overlap: int = 0) -> Iterator[np.ndarray]:
    every = np.frombuffer(data, np.uint8)
    return (every[at : at + _BLOCK + overlap] for at in range(start, len(data), _BLOCK))


def count(data: bytes, character: str, start: int = 0) -> int:
    return sum(int(np.count_nonzero(block == ord(character))) for block in _blocks(data, start))


def has_lone_return(data: bytes) -> bool:
    """Whether a carriage return ends a line without a line feed."""
    blocks = _blocks(data, 0, overlap=1) if b"\r" in data else ()
    return any(((block[:-1] == ord("\r")) & (block[1:] != ord("\n"))).any() for block in blocks)


def may_pad_integers(data: bytes, openers: str, start: int) -> bool:
    """Whether one of `openers` is followed by a plus, or by a zero and then a digit."""
    present = [ord(opener) for opener in openers if opener.encode() in data]
    for block in _blocks(data, start - 1, overlap=2):
        padded = (block[1:-1] == ord("0")) & (block[2:] - ord("0") < 10)
        if any((padded & (block[:-2] == opener)).any() for opener in present):
            return True
    signed = re.compile(rb"\+(?<![0-9A-Za-z]\+)[0-9]")
    return b"+" in data and signed.search(data, start) is not None
