"""Training a recogniser from transcribed audio."""

import copy
import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import torch

from torch_pitchasr import frontends
from torch_pitchasr.corpus.clips import as_clips
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.shards import gather, own_share, rank
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.phones import STATES_PER_PHONE, PhoneHMM, phone_units
from torch_pitchasr.hmm.topology import whole_word_units
from torch_pitchasr.io.grammars import read_lexicon
from torch_pitchasr.io.modules import as_module
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.expressions import MAX_ARCS, word_loop
from torch_pitchasr.search.grammar import Grammar
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations
from torch_pitchasr.training.augmentation import augmented
from torch_pitchasr.training.examples import (
    BatchStore,
    Fingerprint,
    feature_batch,
    sorted_groups,
    trainable,
)
from torch_pitchasr.training.stages import Mixtures, Stages

logger = logging.getLogger("torch_pitchasr")

FEWEST_EXAMPLES = 5
_FRAMES_PER_COMPONENT = 40
_BATCHES_FOR_FIRST_PHONES = 60
_CEPSTRAL_GUIDE = Mixtures([39], [3], [6], [1.0])


def train(
    clips: Sequence[Clip],
    frontend: Frontend | str | Path,
    *,
    states: int | Mapping[str, int] = 16,
    mixtures: int | Sequence[int] | None = None,
    silence_mixtures: int | None = None,
    stream_weights: Sequence[float] | None = None,
    passes: int = 2,
    variance_floor: float = 0.01,
    masked: bool = False,
    guide: Recognizer | None = None,
    device: str | torch.device = "cpu",
    checkpoint_dir: str | Path | None = None,
    progress: bool = False,
    lexicon: Pronunciations | str | Path | None = None,
    tied_states: int = 1000,
    augment: bool = True,
) -> Recognizer:
    """Train a model of every word in the transcripts, or of a lexicon's phones, by Baum-Welch.

    Args:
        clips: Transcribed audio at the front end's sample rate. Each is read once, so they may be
            loaded on demand. One that is silent, is too short for its transcript or has a word that
            the lexicon lacks is skipped, and named in a warning of the ``torch_pitchasr`` logger.
        frontend: The module, or the file that ``pa.save`` wrote of it.
        states: Of whole words: for all, or for each.
        mixtures: Components in a word's states, for all streams or for each. The default is as many
            as the data supports, up to 9 on log spectra and 3 on cepstra.
        silence_mixtures: Components in the states of silence. The default is 11 and 6.
        stream_weights: The exponent of each stream's likelihood. The default is 1.
        passes: Re-estimations after each growth of the mixtures.
        variance_floor: As a share of each channel's variance over all the data.
        masked: Train through the front end's mask, for training audio that is itself noisy.
        guide: A recogniser whose words and states are taken over, and whose alignment holds while
            the mixtures grow. Without one, cepstra start flat. Log spectra are too correlated for
            that, so an `mfcc` guide is first trained for them from a flat start.
        checkpoint_dir: Save there after every pass, and resume from there.
        lexicon: Pronunciations, as a mapping or a file. The model is then of phones in context.
        tied_states: The most states that those phones have in all.
        augment: Also train on copies of some clips among zeros and in faint hiss, and, with up to
            200 clips, on slower and faster copies.
    """
    frontend = cast(Frontend, as_module(frontend, "front end"))
    clips = as_clips(clips, frontend.sample_rate, on_demand=True)
    wanted = _mixtures(frontend, mixtures, silence_mixtures, stream_weights)
    if min(*wanted.in_speech, *wanted.weights, passes, variance_floor) <= 0:
        raise ValueError("mixtures, stream weights, passes and the variance floor must be positive")
    if guide is not None and guide.frontend.framing != frontend.framing:
        raise ValueError(f"the guide has {guide.frontend.framing}, not {frontend.framing}")
    guide = copy.deepcopy(guide)  # Its parts go to the device.
    lexicon = None if lexicon is None else read_lexicon(lexicon)
    if guide is not None and isinstance(guide.hmm, PhoneHMM):
        lexicon = guide.hmm.lexicon
    elif guide is not None:
        states, lexicon = (
            {name: len(tied) for name, tied in guide.hmm.units if name in guide.words},
            None,
        )
    guiding = None if guide is None else guide.frontend
    if guide is None and (frontend.floor is not None or lexicon is not None):
        guiding = frontends.frontend("mfcc", **vars(frontend.framing))

    recipe = frontend.describe(), wanted, passes, variance_floor, masked, augment
    digest = Fingerprint(*recipe, states, lexicon and lexicon.packed(), tied_states)
    counts: Counter[str] = Counter()
    usable = map(digest.add, _usable(clips, frontend, states, lexicon, counts))
    heard = augmented(usable, len(clips), frontend.sample_rate) if augment else usable
    fronts = frontend.to(device), masked, device, guiding and guiding.to(device)
    store = BatchStore(
        feature_batch(g, *fronts) for g in sorted_groups(heard, frontend.sample_rate)
    )
    counts = sum(gather(counts), Counter())
    if not counts:
        raise ValueError("there is no transcribed utterance long enough to train on")
    supported = _FRAMES_PER_COMPONENT if mixtures is None else 0
    running = " ".join(gather(str(digest))), device, checkpoint_dir, progress
    stages = Stages(store, passes, variance_floor, supported, *running)

    if lexicon is None:
        _warn_of_rare("word", counts)
        sizes = {
            word: states if isinstance(states, int) else states[word] for word in sorted(counts)
        }
        teacher = guide.hmm.select(list(sizes)) if guide else None
        if teacher is None and guiding is not None:
            teacher = HMM(whole_word_units(sizes), _CEPSTRAL_GUIDE.streams)
            stages.train(
                teacher, _CEPSTRAL_GUIDE, guided=False, folder="guide", on_guide_features=True
            )
    else:
        teacher = guide.hmm if guide else _tied_phones(stages, lexicon, counts, tied_states)
    if teacher is None:
        hmm = HMM(whole_word_units(sizes), wanted.streams)
    else:
        stages.align(teacher)
        hmm = _following(teacher, wanted, frontend.floor or 0.0)
    stages.train(hmm, wanted, guided=teacher is not None)
    common = sorted(word for word, _ in counts.most_common(MAX_ARCS // 2))
    grammar = None if lexicon is None else Grammar(word_loop((word,) for word in common), True)
    return Recognizer(frontend, hmm, grammar=grammar).to(device).eval()


def _mixtures(
    frontend: Frontend,
    mixtures: int | Sequence[int] | None,
    silence_mixtures: int | None,
    stream_weights: Sequence[float] | None,
) -> Mixtures:
    spectral, sizes = frontend.floor is not None, [stream.size for stream in frontend.streams]
    mixtures = (9 if spectral else 3) if mixtures is None else mixtures
    counts = [mixtures] * len(sizes) if isinstance(mixtures, int) else list(mixtures)
    weights = [1.0] * len(sizes) if stream_weights is None else list(stream_weights)
    if not len(counts) == len(weights) == len(sizes):
        raise ValueError(f"{frontend.name} has {len(sizes)} streams: give one value for each")
    largest = max(*counts, 1)
    silence_mixtures = silence_mixtures or largest + (2 if spectral else 3)
    return Mixtures(
        sizes, counts, [math.ceil(silence_mixtures * n / largest) for n in counts], weights
    )


def _usable(
    clips: Sequence[Clip],
    frontend: Frontend,
    states: int | Mapping[str, int],
    lexicon: Lexicon | None,
    counts: Counter[str],
) -> Iterator[Clip]:
    """This process's share of the clips that can be trained on. Their words go into ``counts``."""

    def least_frames(word: str) -> int | None:
        if lexicon is None:
            return states if isinstance(states, int) else states.get(word)
        phones = [len(variant.split()) for variant in lexicon.get(word, ())]
        return STATES_PER_PHONE * min(phones) if phones else None

    for index in own_share(range(len(clips))):
        if (clip := clips[index]) is None:
            continue
        clip = clip._replace(words=tuple(word.lower() for word in clip.words))
        if (
            lexicon is None
            and isinstance(states, Mapping)
            and (odd := set(clip.words) - set(states))
        ):
            raise ValueError(f"{clip.id}: unknown word {min(odd)!r}; expected {', '.join(states)}")
        if trainable(clip, frontend, least_frames):
            counts.update(clip.words)
            yield clip


def _warn_of_rare(kind: str, counts: Mapping[str, int]) -> None:
    rare = [
        f"{name} ({count})" for name, count in sorted(counts.items()) if count < FEWEST_EXAMPLES
    ]
    if rare and rank() == 0:
        listed = ", ".join(rare[:20]) + f" and {len(rare) - 20} more" * (len(rare) > 20)
        logger.warning("too few examples, under %d a %s: %s", FEWEST_EXAMPLES, kind, listed)


def _following(teacher: HMM, mixtures: Mixtures, floor: float) -> HMM:
    """An untrained model with the teacher's states and transitions, and none of its decoding."""
    kept = {
        name: teacher.settings[name]
        for name in ("units", "lexicon", "n_states")
        if name in teacher.settings
    }
    hmm = type(teacher)(streams=mixtures.streams, floor=floor, **kept)
    hmm.take_topology(teacher)
    return hmm


def _tied_phones(stages: Stages, lexicon: Lexicon, words: Counter[str], n_states: int) -> PhoneHMM:
    """Phones without context from a flat start, and then the tied states that their paths give."""
    heard = Counter(dict.fromkeys(lexicon.phones(), 0))
    for word, count in words.items():
        heard.update(dict.fromkeys(" ".join(lexicon[word]).split(), count))
    _warn_of_rare("phone", heard)
    plain = PhoneHMM(phone_units(lexicon.phones()), _CEPSTRAL_GUIDE.streams, lexicon)
    stages.train(
        plain,
        _CEPSTRAL_GUIDE,
        guided=False,
        folder="phones",
        on_guide_features=True,
        at_most=_BATCHES_FOR_FIRST_PHONES,
    )
    stages.align(plain)
    tying = stages.tying(plain, n_states)
    tied = plain.rebuilt(n_states=int(tying.max()) + 1)
    tied.tying.copy_(tying)
    stages.train(tied, _CEPSTRAL_GUIDE, guided=True, folder="guide", on_guide_features=True)
    return tied
