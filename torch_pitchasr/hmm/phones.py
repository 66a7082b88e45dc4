"""Models of phones, which a lexicon joins into any word."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.hmm.topology import whole_word_units
from torch_pitchasr.search.grammar import Grammar
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.hmm_topology import Spelling, Unit
from torch_pitchasr.search.word_model import WordModel
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.vocabulary import Vocabulary

STATES_PER_PHONE = 3
EDGE = 0
"""The neighbour of a word's first or last phone. Silence's own number is free for it."""
_FILLER = re.compile(r"sil|sp|spn|nsn|lau|oov|noise|laughter|\+.+\+", re.IGNORECASE)
"""What Kaldi, MFA, HTK and Sphinx give as the phone of silence and of noises."""


def phone_units(phones: Sequence[str]) -> list[Unit]:
    return whole_word_units(dict.fromkeys(phones, STATES_PER_PHONE))


class PhoneHMM(HMM):
    """A phone's states depend on its neighbours in the word, and many contexts share each state.

    ``tying[left, phone, right]`` holds those states, with phones numbered as units. It starts with
    each phone the same in every context.
    """

    tying: Tensor

    def __init__(
        self, units: Sequence[Unit], streams: Sequence[Stream], lexicon: Lexicon, **settings: Any
    ) -> None:
        super().__init__(units, streams, **settings)
        self.lexicon = lexicon
        self.pronouncer: Pronouncer | None = None
        """It guesses the words that the lexicon lacks."""
        self.numbers = {unit.name: number for number, unit in enumerate(self.units)}
        own = [(unit.states * STATES_PER_PHONE)[:STATES_PER_PHONE] for unit in self.units]
        tying = torch.tensor(own, dtype=torch.int32)[None, :, None]
        self.register_buffer("tying", tying.repeat(len(own), 1, len(own), 1))

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Files hold the tying in 16 bits, which DistributedDataParallel cannot broadcast."""
        super()._save_to_state_dict(state, prefix, keep_vars)
        if not keep_vars:
            state[f"{prefix}tying"] = self.tying.short()

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"lexicon": self.lexicon, "n_states": self.n_states}

    @property
    def words(self) -> list[str]:
        return list(self.lexicon)

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.lexicon, self.pronouncer)

    @property
    def phone_names(self) -> list[str]:
        return [unit.name for unit in self.units]

    def _refusal(self, unknown: list[str]) -> str:
        listed = ", ".join(map(repr, unknown[:10])) + ", ..." * (len(unknown) > 10)
        return (
            f"no pronunciation of {listed}; add one (pronunciations=, or --pronunciations) in the "
            f"phones {' '.join(self.phones)}"
        )

    def check_alignable(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        """A word without a pronunciation takes any speech."""

    @property
    def phones(self) -> list[str]:
        return super().words

    def speller(self, tying: Tensor | None = None) -> Any:
        table, vocabulary = (self.tying if tying is None else tying).cpu().numpy(), self.vocabulary

        def spell(word: str) -> list[Spelling]:
            spellings: list[Spelling] = []
            for variant in vocabulary.pronunciations(word):
                row = [EDGE, *(self.numbers[phone] for phone in variant.split()), EDGE]
                states = table[row[:-2], row[1:-1], row[2:]].tolist()
                spellings.append(list(zip(row[1:-1], states, strict=True)))
            return spellings

        return spell

    def state_units(self) -> Tensor:
        units = self.tying.new_full((self.n_states,), len(self.units), dtype=torch.long)
        for phone in self.phones:
            units[self.tying[:, self.numbers[phone]].long()] = self.numbers[phone]
        return units

    def graph_of(self, grammar: Grammar | None) -> Graph:
        return WordModel.graph_of(self, grammar)

    def rebuilt(self, **changes: Any) -> Self:
        other = super().rebuilt(**changes)
        other.pronouncer = self.pronouncer
        return other

    def with_pronunciations(self, pronunciations: Pronunciations | Pronouncer) -> "PhoneHMM":
        """These weights, shared, under a lexicon that has these too, or with this to guess them."""
        extended = self.with_own_decoder()
        if isinstance(pronunciations, Pronouncer):
            if lacking := set(pronunciations.phones) - set(self.phones):
                raise ValueError(f"the model lacks the pronouncer's phone {min(lacking)!r}")
            extended.pronouncer = pronunciations
            return extended
        extended.lexicon, added = Lexicon(self.lexicon), Lexicon(pronunciations)
        ours = {name: self._own_phone(name) for name in added.phones()}
        for word, variants in added.items():
            spelled = []
            for phones in map(str.split, variants):
                if not (unknown := [name for name in phones if not ours[name]]):
                    spelled.append(" ".join(ours[name] for name in phones))
                elif not all(map(_FILLER.fullmatch, phones)):
                    listed = " ".join(self.phones)
                    raise ValueError(f"{word}: {unknown[0]!r} is none of the phones {listed}")
            if spelled:
                extended.lexicon.add(word, spelled)
        return extended

    def _own_phone(self, name: str) -> str:
        """Ours, if we have one, for a phone that may be in another case or carry its stress."""
        forms = name, re.sub(r"\d$", "", name), re.sub(r"\d$", "", name).upper()
        return next((form for form in forms if form in self.phones), "")

    def select(self, words: Sequence[str]) -> "HMM":
        raise ValueError("a model of phones cannot guide a model of whole words")
