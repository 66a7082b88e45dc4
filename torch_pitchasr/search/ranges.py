"""The whole numbers of a range as English words, and the number that such words say."""

from collections.abc import Iterator, Sequence

from torch_pitchasr.text.numbers import SCALES, spelled

LARGEST = 10**9 - 1
Way = list[list["Way"] | str]
"""Parts in a row. Each is a word, or a choice of ways."""


def ways_to_count(low: int, high: int) -> list[Way]:
    """Their size grows with the digits of the range, and not with its numbers."""
    ways: list[Way] = []
    if low < 0:
        ways.append([[["minus"], ["negative"]], ways_to_count(max(1, -high), -low)])
    ways += _under_a_hundred(max(low, 0), min(high, 99))
    for name, most in ("hundred", 9), ("thousand", 999), ("million", 999):
        scale = SCALES[name]
        for heads, rests in _blocks(max(low, scale), min(high, (most + 1) * scale - 1), scale):
            counts = ways_to_count(*heads) + [["a"]] * (heads[0] == 1)
            ways.append([counts, name, _rests(*rests)])
    return ways


def _under_a_hundred(low: int, high: int) -> list[Way]:
    ways: list[Way] = [[spelled(n)] for n in range(low, min(high, 19) + 1)]
    for (first, last), (least, most) in _blocks(max(low, 20), high, 10):
        tens: list[Way] = [[spelled(10 * n)] for n in range(first, last + 1)]
        units: list[Way] = [[spelled(n)] if n else [] for n in range(least, most + 1)]
        ways.append([tens, units])
    return ways


def _blocks(low: int, high: int, scale: int) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Ranges of multiples of ``scale``, each with the range of what may be added to them."""
    while low <= high:
        head, rest = divmod(low, scale)
        if rest == 0 and (last := (high + 1) // scale - 1) >= head:
            yield (head, last), (0, scale - 1)
            low = (last + 1) * scale
        else:
            yield (head, head), (rest, min(high - head * scale, scale - 1))
            low = (head + 1) * scale


def _rests(low: int, high: int) -> list[Way]:
    nothing: list[Way] = [[]] * (low == 0)
    if high == 0:
        return nothing
    return [*nothing, [[[], ["and"]], ways_to_count(max(low, 1), high)]]


def number_said(words: Sequence[str]) -> int:
    small = {spelled(n): n for n in (*range(20), *range(20, 100, 10))} | {"a": 1}
    total = group = 0
    for word in words:
        if word == "hundred":
            group *= 100
        elif word in SCALES:
            total, group = total + group * SCALES[word], 0
        else:
            group += small.get(word, 0)
    return (total + group) * (-1 if words[0] in ("minus", "negative") else 1)
