"""Grammars and lexicons as people write them."""

import codecs
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torch_pitchasr.io.pronouncers import read_pronouncer
from torch_pitchasr.io.text import numbered_lines, read_text
from torch_pitchasr.io.weights import kind_of
from torch_pitchasr.search.expressions import word_loop
from torch_pitchasr.search.grammar import Grammar
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations, words_or_mark
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.tokens import tokenize

_JAVA_ENCODINGS = {"jis": "iso2022_jp", "unicode": "utf-16"}
_LOCALE = re.compile(r"[a-z]{2,3}([-_][A-Za-z]{2})?")
_NOT_A_PHONE = re.compile(r"\d+\.\d+(e-?\d+)?|1|\[.*\]")
"""Probabilities, and HTK's output symbol."""


def read_grammar(
    words: Sequence[str] | Path | None, grammar: str | Path | None
) -> tuple[Grammar | None, str]:
    """The grammar of one of the two, and how messages name it. A "word" may be a phrase."""
    if words is not None and grammar is not None:
        raise ValueError("give words or a grammar, not both")
    if words is not None:
        return _word_list(words), str(words) if isinstance(words, Path) else "the words"
    if grammar is None:
        return None, ""
    from torch_pitchasr.search.jsgf import parse_jsgf

    if isinstance(grammar, str) and re.search(r">\s*=|^\s*#JSGF", grammar):
        name, parse = "the grammar", partial(parse_jsgf, grammar)
    else:
        name, path = str(grammar), Path(grammar)
        parse = partial(parse_jsgf, _jsgf_text(path), partial(_grammar_beside, path))
    try:
        return Grammar(parse(), False), name
    except ValueError as error:
        joint = ", " if str(error).startswith("line") else ": "
        raise ValueError(f"{name}{joint}{error}") from error


def _word_list(words: Sequence[str] | Path) -> Grammar:
    if isinstance(words, Path):
        lines = [line for _, line in numbered_lines(words) if not line.startswith("#")]
    else:
        lines = [] if isinstance(words, str) else "\n".join(words).splitlines()
    phrases = {
        tuple(t.word for t in tokens): tuple(tokens) for tokens in map(tokenize, lines) if tokens
    }
    if not phrases:
        if isinstance(words, Path):
            raise ValueError(f"{words}: no words in it")
        raise ValueError(f"words is a list such as ['yes', 'no'], not {words!r}")
    return Grammar(word_loop(phrases.values()), all(len(p) == 1 for p in phrases), True)


def _jsgf_text(path: Path) -> str:
    """A header may name an encoding and then a locale, or as PocketSphinx allows a locale alone."""
    with path.open("rb") as file:
        header = re.match(rb"(?i)\s*#JSGF\s+V[\d.]+[ \t]+([\w-]+)[ \t]*(;?)", file.read(100))
    if header is None:
        return read_text(path)
    name = header[1].decode()
    encoding = _JAVA_ENCODINGS.get(name.lower(), name)
    if header[2] and _LOCALE.fullmatch(encoding) and not _is_encoding(encoding):
        return read_text(path)
    return read_text(path, encoding)


def _is_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
    except LookupError:
        return False
    return True


def _grammar_beside(path: Path, name: str) -> str:
    """The text of ``a.b``: in a file of that name, in ``a/b``, or in ``b``."""
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", name):
        raise ValueError("that is no grammar's name")
    stems = dict.fromkeys([name, name.replace(".", "/"), name.rpartition(".")[2]])
    suffixes = dict.fromkeys([path.suffix, ".gram", ".jsgf"])
    for candidate in (path.parent / f"{stem}{suffix}" for stem in stems for suffix in suffixes):
        if candidate.is_file():
            return _jsgf_text(candidate)
    raise ValueError(f"there is no {name}.gram or {name}.jsgf in {path.absolute().parent}")


def read_pronunciations(source: Pronunciations | Pronouncer | str | Path) -> Lexicon | Pronouncer:
    if isinstance(source, Pronouncer):
        return source
    is_model = isinstance(source, str | Path) and kind_of(source) is not None
    return read_pronouncer(source) if is_model else read_lexicon(source)  # type: ignore[arg-type]


def read_lexicon(source: Pronunciations | str | Path, encoding: str | None = None) -> Lexicon:
    """A word and its phones on each line, as CMUdict, Kaldi, HTK and MFA have them."""
    if not isinstance(source, str | Path):
        return Lexicon(source)
    lexicon = Lexicon()
    for place, line in numbered_lines(Path(source), encoding):
        if line.startswith((";;;", "#")):
            continue
        word, *phones = line.partition(" #")[0].split()
        while phones and _NOT_A_PHONE.fullmatch(phones[0]):
            del phones[0]
        if not phones:
            raise ValueError(f"{place}: expected a word and then its phones, with spaces between")
        if words_or_mark(word):
            lexicon.add(re.sub(r"(?<=.)\(\d+\)$", "", word), [" ".join(phones)])
    if not lexicon:
        raise ValueError(f"{source}: no pronunciations in it")
    return lexicon
