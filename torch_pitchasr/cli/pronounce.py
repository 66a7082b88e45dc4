from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options


def pronounce(
    words: Annotated[list[str], Argument(metavar="WORD...", help="Words, or files of text.")],
    model: Annotated[
        Path | None, Option(help="What train-pronouncer wrote. [default: English]")
    ] = None,
    variants: Annotated[int, Option(min=1, max=50, help="The most for each word.")] = 3,
) -> None:
    """Guess pronunciations from spelling, and print them as a lexicon."""
    from torch_pitchasr.io.alignments import lexicon_lines
    from torch_pitchasr.io.pronouncers import english_pronouncer, read_pronouncer
    from torch_pitchasr.io.text import read_text
    from torch_pitchasr.text.tokens import tokenize

    texts = [read_text(path) if (path := options.as_file(word)) else word for word in words]
    asked = list(dict.fromkeys(token.word for text in texts for token in tokenize(text)))
    guesses = (read_pronouncer(model) if model else english_pronouncer())(asked, variants)
    print(*lexicon_lines([guesses]), sep="", end="")
    failures: list[str] = []
    for word in (word for word in asked if word not in guesses):
        options.skipping(failures)(ValueError(f"{word!r}: not a word in the model's letters"))
    options.finish(failures)


def train_pronouncer(
    lexicon: Annotated[Path, Argument(help="A word and its phones on each line.")],
    out: Annotated[Path, Option(help="The model file, which --pronunciations takes.")],
    passes: Annotated[int, Option(min=1, help="Over the lexicon.")] = 20,
    checkpoints: options.Checkpoints = None,
    encoding: Annotated[str | None, Option(help="Of a lexicon in a code page.")] = None,
) -> None:
    """Learn to guess pronunciations from a lexicon in any language."""
    import torch_pitchasr as pa
    from torch_pitchasr.io.grammars import read_lexicon

    options.check_writable(out, [lexicon], streamed=False, single_process=True)
    pa.save(pa.train_pronouncer(read_lexicon(lexicon, encoding), passes, checkpoints), out)
