"""Training a recogniser from transcribed audio."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from torch_pitchasr import frontends
from torch_pitchasr.data.clips import Clip, clip_batches
from torch_pitchasr.data.shards import own_share, world_size
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.hmm.topology import whole_word_units
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.baum_welch import BaumWelch, Pass
from torch_pitchasr.training.examples import (
    feature_batch,
    fingerprint,
    trainable_clips,
)
from torch_pitchasr.training.trainer import fit

# Frames times states in a batch. Larger score tensors cost more to allocate than to fill.
_BATCH_SCORES = 2_000_000


def train(
    clips: Sequence[Clip],
    frontend: Frontend,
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
) -> Recognizer:
    """Train a whole-word model of every word in the transcripts, by embedded Baum-Welch.

    Args:
        clips: Transcribed audio at the front end's sample rate. One that is too short for its
            transcript is skipped, and named in a warning of the ``torch_pitchasr`` logger.
        states: For all words, or for each.
        mixtures: Components in a word's states, for all streams or for each. The default is 9 on
            log spectra and 3 on cepstra.
        silence_mixtures: Components in the states of silence. The default is 11 and 6.
        stream_weights: The exponent of each stream's likelihood. The default is 1.
        passes: Re-estimations after each growth of the mixtures.
        variance_floor: As a share of each channel's variance over all the data.
        masked: Train through the front end's mask, for training audio that is itself noisy.
        guide: A recogniser whose words and states are taken over, and whose alignment holds while
            the mixtures grow. Without one, cepstra start flat. Log spectra are too correlated for
            that, so an `mfcc` guide is first trained for them from a flat start.
        checkpoint_dir: Save there after every pass, and resume from there.
    """
    clips = [clip._replace(words=tuple(word.lower() for word in clip.words)) for clip in clips]
    if guide is not None:
        if guide.frontend.framing != frontend.framing:
            raise ValueError(f"the guide has {guide.frontend.framing}, not {frontend.framing}")
        states = {name: len(tied) for name, tied in guide.hmm.units if name in guide.words}
    states = _states_of_words(clips, states)
    clips = trainable_clips(clips, frontend, states)
    states = _states_of_words(clips, states)

    spectral = frontend.floor is not None
    mixtures = (9 if spectral else 3) if mixtures is None else mixtures
    sizes = [stream.size for stream in frontend.streams]
    counts = [mixtures] * len(sizes) if isinstance(mixtures, int) else list(mixtures)
    weights = [1.0] * len(sizes) if stream_weights is None else stream_weights
    if not len(counts) == len(weights) == len(sizes):
        raise ValueError(f"{frontend.name} has {len(sizes)} streams: give one value for each")
    if min(*counts, *weights, passes, variance_floor) <= 0:
        raise ValueError("mixtures, stream weights, passes and the variance floor must be positive")
    silence_mixtures = silence_mixtures or max(counts) + (2 if spectral else 3)
    in_silence = [math.ceil(silence_mixtures * count / max(counts)) for count in counts]
    room = list(map(max, counts, in_silence))
    streams = [Stream(*stream) for stream in zip(sizes, room, weights, strict=True)]

    if guide is None and spectral:
        guide = train(
            clips,
            frontends.frontend("mfcc", **vars(frontend.framing)),
            states=states,
            passes=passes,
            device=device,
            checkpoint_dir=None if checkpoint_dir is None else Path(checkpoint_dir) / "guide",
            progress=progress,
        )
    if guide is None:
        hmm = HMM(whole_word_units(states), streams)
    else:
        guide = Recognizer(guide.frontend, guide.hmm.select(list(states))).to(device)
        hmm = HMM(guide.hmm.units, streams, floor=frontend.floor or 0.0)
        hmm.log_transitions.data.copy_(guide.hmm.log_transitions.data)

    frontend = frontend.to(device)
    seconds = _BATCH_SCORES / hmm.n_states * frontend.framing.hop_duration
    groups = clip_batches(clips, frontend.sample_rate, seconds)
    batches = [feature_batch(g, frontend, hmm, masked, device, guide) for g in own_share(groups)]
    plan = _plan(hmm, counts, in_silence, passes, guided=guide is not None)
    recipe = frontend.name, frontend.settings, hmm.settings, counts, silence_mixtures, passes
    module = BaumWelch(
        hmm, batches, plan, variance_floor, fingerprint(clips, *recipe, variance_floor, masked)
    )
    # Every process takes the same number of steps, even if its share is smaller.
    idle = [()] * (math.ceil(len(groups) / world_size()) - len(batches))
    fit(module, [*batches, *idle], len(plan), device, checkpoint_dir, progress)
    return Recognizer(frontend, hmm).to(device).eval()


def _states_of_words(clips: Sequence[Clip], states: int | Mapping[str, int]) -> dict[str, int]:
    first_use = {word: clip.id for clip in clips for word in clip.words}
    if isinstance(states, int):
        return dict.fromkeys(sorted(first_use), states)
    for word, clip_id in first_use.items():
        if word not in states:
            raise ValueError(f"{clip_id}: unknown word {word!r}; expected {', '.join(states)}")
    return {word: states[word] for word in sorted(first_use)}


def _plan(
    hmm: HMM, counts: list[int], in_silence: list[int], passes: int, guided: bool
) -> list[Pass]:
    """Mixtures grow by half at a time. A flat start needs more passes before the first split."""
    largest, sizes = max(counts), [1]
    while sizes[-1] < largest:
        sizes.append(min(largest, math.ceil(1.5 * sizes[-1])))
    schedule = [1] * (1 if guided else 3 * passes) + [s for s in sizes[1:] for _ in range(passes)]
    is_silence = torch.arange(hmm.n_states) < len(hmm.units[0].states)

    def components(size: int) -> list[torch.Tensor]:
        return [
            torch.where(
                is_silence,
                1 if size == 1 else math.ceil(silence * size / largest),
                min(size, count),
            )
            for count, silence in zip(counts, in_silence, strict=True)
        ]

    last = [torch.where(is_silence, s, count) for count, s in zip(counts, in_silence, strict=True)]
    return [Pass(components(size), guided) for size in schedule] + [Pass(last, False)]
