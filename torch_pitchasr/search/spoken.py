"""A network of typed tokens, as the network of the words in which they may be said."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.text.readings import Reading
from torch_pitchasr.text.vocabulary import ANY_SPEECH, Vocabulary


def token_readings(
    network: Sequence[WordArc], vocabulary: Vocabulary
) -> Iterator[tuple[WordArc, list[Reading]]]:
    """Each arc with a word, and the ways to say it beside the words before and after it."""
    before, after = defaultdict(str), defaultdict(str)
    for arc in network:
        if arc.word is not None:
            before[arc.target] = after[arc.source] = arc.text or arc.word
    for arc in network:
        if arc.word is not None:
            beside = before[arc.source], after[arc.target]
            yield arc, vocabulary.readings(arc.word, arc.text, *beside)


def spoken_network(network: Sequence[WordArc], vocabulary: Vocabulary) -> list[WordArc]:
    """Every word arc gets what is ``said`` on it. A token without a reading takes any speech."""
    if all(arc.said for arc in network if arc.word is not None):
        return list(network)
    states = count(1 + max(1, *(max(arc.source, arc.target) for arc in network)))
    readings, arcs = token_readings(network, vocabulary), []
    for arc in network:
        if arc.word is None:
            arcs.append(arc)
            continue
        for reading in next(readings)[1] or [[[ANY_SPEECH]]]:
            arcs += _arcs_of(arc, reading, states)
    return arcs


def _arcs_of(token: WordArc, reading: Reading, states: Iterator[int]) -> Iterator[WordArc]:
    """Ways that start with the same words share those arcs."""
    joints = [token.source, *(next(states) for _ in reading[1:]), token.target]
    for part, ways in enumerate(reading):
        start, end = joints[part : part + 2]
        reached: dict[tuple[str, ...], int] = {(): start}
        for words in map(tuple, map(str.split, ways)):
            if not words:
                yield WordArc(start, end, None)
            for said in range(1, len(words) + 1):
                is_last, is_first = said == len(words), part == 0 and said == 1
                if not is_last and words[:said] in reached:
                    continue
                target = end if is_last else reached.setdefault(words[:said], next(states))
                yield token._replace(
                    source=reached[words[: said - 1]],
                    target=target,
                    weight=token.weight if is_first else 0.0,
                    repeats=token.repeats and is_first,
                    said=words[said - 1],
                    continues=token.continues or not is_first,
                )
