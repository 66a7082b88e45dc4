"""What a front end is taught for someone's recogniser: transcripts, or what that hears in quiet."""

import copy
import random
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.augment import change_speed
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.mixing import mix
from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.io.weights import checksum
from torch_pitchasr.segments import Segmenting
from torch_pitchasr.training.frozen_models import FrozenModel
from torch_pitchasr.training.remixing import SPEEDS

_HELD_OUT_NOISE = 0.2
_LEAST_HELD_OUT_SECONDS, _MOST_REPEATS = 240, 4
"""Clean speech is heard in several stretches of noise, until there is so much."""
_REMIXED_SHARE, _REMIXED_SNRS = 0.6, (3.0, 15.0)
_SPEECH = Segmenting(threshold=0.3, min_pause=0.4, margin=0.1)
_COMPRESSION, _SPECTRAL_WEIGHT, _N_FFT = 0.3, 8.0, 512


class Example(NamedTuple):
    waveform: Tensor
    words: list[str]
    """Those that count as right."""
    target: str
    clean: Tensor | None = None


class Lessons:
    """With ``noises`` the clips are clean, and without them transcribed."""

    def __init__(
        self,
        model: FrozenModel,
        front: Any,
        texts: Mapping[str, str],
        noises: Sequence[Tensor],
        snrs: Sequence[float],
    ) -> None:
        self.model, self.texts, self.snrs = model, texts, snrs
        self.rate, self.device = front.sample_rate, next(model.parameters()).device
        self.first, self.plain = copy.deepcopy(front), copy.deepcopy(front)
        (self.plain.denoiser if isinstance(front, Enhancer) else self.plain.mask).strength = 0.0
        if not all(noise.any() for noise in noises):
            raise ValueError("a noise is empty, or digital silence")
        parts = [
            n.flatten().tensor_split([round((1 - _HELD_OUT_NOISE) * n.numel())]) for n in noises
        ]
        self.noises, self.other_noises = ([p[n] for p in parts if p[n].any()] for n in (0, 1))
        self.pauses: list[Tensor] = []
        sounds = zlib.crc32(b"".join(noise.cpu().numpy().tobytes() for noise in noises))
        self.fingerprint = checksum(front.state_dict(), {"snrs": list(snrs), "noises": sounds})

    @torch.no_grad()
    def _through(self, front: Any, waveform: Tensor) -> Tensor:
        made = front(waveform[None].to(self.device))
        return self.model.items(made, torch.tensor([len(waveform)]))[0]

    def words_in(self, front: Any, waveform: Tensor) -> list[str]:
        return self.model.normalized(self.model.transcribe(self._through(front, waveform)))

    def _example(self, clip: Clip) -> Example:
        text = self.texts.get(clip.id)
        if self.noises:
            target = self.model.transcribe(self._through(self.plain, clip.waveform))
            words = self.model.normalized(target if text is None else text)
            return Example(clip.waveform, words, target, clip.waveform)
        target = self.model.target(text or "", self._through(self.first, clip.waveform))
        return Example(clip.waveform, self.model.normalized(text or ""), target)

    def examples(self, clips: Sequence[Clip]) -> list[Example]:
        if not self.noises:
            self.pauses = [pause for clip in clips for pause in self._pauses_of(clip.waveform)]
        return list(map(self._example, clips))

    @torch.no_grad()
    def _pauses_of(self, waveform: Tensor) -> list[Tensor]:
        """Where nobody speaks, in units of its level."""
        detector = SpeechDetector(self.rate)
        probability = detector(waveform[None]).probability[0].numpy()
        hop = detector.framing.hop_length
        edges = [hop * edge for pair in _SPEECH.stretches(probability, 0.01) for edge in pair]
        pauses = [p for p in waveform.tensor_split(edges)[::2] if len(p) > self.rate // 4]
        return [pause / waveform.std() for pause in pauses if pause.any()]

    def held_out(self, clips: Sequence[Clip]) -> list[Example]:
        examples, draw = list(map(self._example, clips)), random.Random(0)
        if not self.noises:
            return examples
        seconds = sum(len(clip.waveform) for clip in clips) / self.rate
        repeats = min(max(1, round(_LEAST_HELD_OUT_SECONDS / seconds)), _MOST_REPEATS)
        noises = self.other_noises or self.noises
        return [self._in_noise(example, noises, draw) for example in examples * repeats]

    def _in_noise(self, example: Example, noises: list[Tensor], draw: random.Random) -> Example:
        (noise,) = draw.choices(noises, list(map(len, noises)))
        noisy = mix(
            example.waveform, noise, draw.uniform(*self.snrs), self.rate, draw.getrandbits(32)
        )
        scale = 1 / noisy.abs().max().clamp_min(1)
        return example._replace(waveform=scale * noisy, clean=scale * example.waveform)

    def _varied(self, example: Example, draw: random.Random) -> Example:
        """So that the front end learns the conditions, and not the clips."""
        waveform = change_speed(Clip("", example.waveform), draw.choice(SPEEDS)).waveform
        example = example._replace(waveform=waveform)
        if self.noises:
            return self._in_noise(example, self.noises, draw)
        if not self.pauses or draw.random() > _REMIXED_SHARE:
            return example
        noise = torch.cat(draw.choices(self.pauses, k=1 + 4 * len(waveform) // self.rate))
        gain = waveform.std() * 10 ** (-draw.uniform(*_REMIXED_SNRS) / 20) / noise.std()
        return example._replace(waveform=waveform + gain * noise[: len(waveform)])

    def batch(self, examples: Sequence[Example], draw: random.Random) -> dict[str, Any]:
        chosen = draw.sample(examples, min(len(examples), 16))
        return self.batches([self._varied(example, draw) for example in chosen])[0]

    def batches(self, examples: Sequence[Example]) -> list[dict[str, Any]]:
        """Each example goes into the first that has room for it."""
        groups: list[list[Example]] = []
        for example in examples:
            room = self.model.batch_seconds * self.rate - len(example.waveform)
            group = next((g for g in groups if sum(len(e.waveform) for e in g) <= room), None)
            if group is None:
                groups.append(group := [])
            group.append(example)
        return list(map(_padded, groups))

    def loss(
        self, model: FrozenModel, made: Any, sizes: Tensor, texts: list[str], clean: Tensor | None
    ) -> Tensor:
        items = model.items(made, sizes)
        if clean is None:
            return model.text_loss(items, texts)
        with torch.no_grad():
            wanted = model.items(self.plain(clean, sizes), sizes)
        return model.distance(items, wanted, texts) + _signal_distance(items, wanted)


def _padded(examples: Sequence[Example]) -> dict[str, Any]:
    waveform, lengths = pad_batch([example.waveform for example in examples])
    cleans = [example.clean for example in examples if example.clean is not None]
    about = {
        "texts": [e.target for e in examples],
        "clean": pad_batch(cleans)[0] if cleans else None,
    }
    return {"waveform": waveform, "lengths": lengths, "sizes": lengths, **about}


def _signal_distance(items: Sequence[Tensor], wanted: Sequence[Tensor]) -> Tensor:
    """Of log-mels, or of compressed spectra. It steadies the recogniser's noisy gradient."""
    made, clean = torch.cat(list(items)), torch.cat(list(wanted))
    if made.dim() > 1:
        return (made - clean).abs().mean()
    window = torch.hann_window(_N_FFT, device=made.device)
    both = torch.stack([made, clean]) / clean.std()
    spectra = torch.view_as_real(torch.stft(both, _N_FFT, window=window, return_complex=True))
    ours, theirs = (spectra.square().sum(-1) / _N_FFT + 1e-6) ** (_COMPRESSION / 2)
    return _SPECTRAL_WEIGHT * (ours - theirs).square().mean()
