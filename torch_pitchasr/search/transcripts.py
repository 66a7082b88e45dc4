"""The network of a transcript, which may hold text that nobody said and lack speech."""

from collections.abc import Iterator, Sequence
from itertools import count

from torch_pitchasr.search.grammar import WordArc, word_chain
from torch_pitchasr.search.spoken import spoken_network
from torch_pitchasr.text.tokens import Token
from torch_pitchasr.text.vocabulary import ANY_SPEECH, Vocabulary

_SKIP, _SKIPPED_TOKEN, _UNTRANSCRIBED = -40.0, -0.2, -10.0
"""Log weights: of a stretch of text that was not said, of each token in it, and of a stretch of
speech without text. They were chosen on dev speakers, in quiet and in noise.
"""


def transcript_network(
    tokens: Sequence[Token], vocabulary: Vocabulary, exact: bool
) -> list[WordArc]:
    """Each word's arc has the ``place`` of its token."""
    chain = word_chain([token.word for token in tokens])
    typed = [
        arc._replace(text=token.text, place=place)
        for place, (arc, token) in enumerate(zip(chain, tokens, strict=False))
    ]
    spoken = spoken_network(typed or chain, vocabulary)
    return spoken if exact else _tolerant(spoken, [*(arc.source for arc in typed), 1])


def _tolerant(network: list[WordArc], gaps: list[int]) -> list[WordArc]:
    """Each of the ``gaps`` between tokens becomes two states, so that no skip follows another.

    Any speech may come at the first, and from there a path may skip to the second of any gap.
    """
    states = count(1 + max(1, *(max(arc.source, arc.target) for arc in network)))
    first_states = [0, *(next(states) for _ in gaps[1:])]
    second_states = [*(next(states) for _ in gaps[1:]), 1]
    arriving, leaving = (dict(zip(gaps, own, strict=True)) for own in (first_states, second_states))
    arcs = [
        arc._replace(
            source=leaving.get(arc.source, arc.source), target=arriving.get(arc.target, arc.target)
        )
        for arc in (network if len(gaps) > 1 else ())
    ]
    for first, second in zip(first_states, second_states, strict=True):
        arcs.append(WordArc(first, first, ANY_SPEECH, _UNTRANSCRIBED, said=ANY_SPEECH))
        arcs.append(WordArc(first, second, None))
    return arcs + list(_skips(first_states, second_states, states))


def _skips(sources: list[int], targets: list[int], states: Iterator[int]) -> Iterator[WordArc]:
    """From each source to every later target in two steps, by ``n log n`` arcs.

    All skips across the middle pass through one state. Each half is then joined in the same way.
    """
    if len(sources) < 2:
        return
    middle, hub = len(sources) // 2, next(states)
    for place, source in enumerate(sources[:middle]):
        yield WordArc(source, hub, None, _SKIP + _SKIPPED_TOKEN * (middle - place))
    for place, target in enumerate(targets[middle:]):
        yield WordArc(hub, target, None, _SKIPPED_TOKEN * place)
    yield from _skips(sources[:middle], targets[:middle], states)
    yield from _skips(sources[middle:], targets[middle:], states)
