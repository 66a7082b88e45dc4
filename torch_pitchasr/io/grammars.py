"""Grammars and lexicons as people write them."""

import re
from collections.abc import Sequence
from pathlib import Path

from torch_pitchasr.hmm.grammar import Grammar, word_loop
from torch_pitchasr.hmm.lexicon import Lexicon, Pronunciations, transcript_words
from torch_pitchasr.io.text import numbered_lines, read_text


def read_grammar(
    words: Sequence[str] | None, grammar: str | Path | None
) -> tuple[Grammar | None, str]:
    """The grammar of one of the two, and how messages name it. A "word" may be a phrase."""
    if words is not None and grammar is not None:
        raise ValueError("give words or a grammar, not both")
    if words is not None:
        phrases = [] if isinstance(words, str) else list(filter(None, map(transcript_words, words)))
        if not phrases:
            raise ValueError(f"words is a list such as ['yes', 'no'], not {words!r}")
        return Grammar(
            word_loop(dict.fromkeys(phrases)), all(len(p) == 1 for p in phrases)
        ), "the words"
    if grammar is None:
        return None, ""
    from torch_pitchasr.hmm.jsgf import parse_jsgf

    is_text = isinstance(grammar, str) and re.search(r">\s*=|^\s*#JSGF", grammar)
    name, text = (
        ("the grammar", str(grammar)) if is_text else (str(grammar), _jsgf_text(Path(grammar)))
    )
    try:
        return Grammar(parse_jsgf(text), False), name
    except ValueError as error:
        raise ValueError(
            f"{name}{', ' if str(error).startswith('line') else ': '}{error}"
        ) from error


def _jsgf_text(path: Path) -> str:
    with path.open("rb") as file:
        declared = re.match(rb"#JSGF\s+V[\d.]+[ \t]+([\w-]+)", file.read(100))
    return read_text(path, declared and declared[1].decode())


def read_lexicon(source: Pronunciations | str | Path, encoding: str | None = None) -> Lexicon:
    """A word and its phones on each line, as CMUdict, Kaldi, HTK and MFA have them."""
    if not isinstance(source, str | Path):
        return Lexicon(source)
    lexicon = Lexicon()
    for place, line in numbered_lines(Path(source), encoding):
        if line.startswith((";;;", "#")):
            continue
        word, *phones = line.partition(" #")[0].split()
        while phones and re.fullmatch(r"\d+\.\d+(e-?\d+)?|1|\[.*\]", phones[0]):
            del phones[0]  # Probabilities, and HTK's output symbol.
        if not phones:
            raise ValueError(f"{place}: expected a word and then its phones, with spaces between")
        if transcript_words(word):
            lexicon.add(re.sub(r"(?<=.)\(\d+\)$", "", word), [" ".join(phones)])
    if not lexicon:
        raise ValueError(f"{source}: no pronunciations in it")
    return lexicon
