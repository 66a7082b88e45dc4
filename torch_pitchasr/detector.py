"""Where in a recording somebody speaks."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torchaudio.functional import melscale_fbanks

from torch_pitchasr.dsp.blocks import CONTEXT_SECONDS, needs_blocks, pieces
from torch_pitchasr.dsp.boundary import check_batch, full_precision
from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.packaged import Weights, load_packaged
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.stage import Configured
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.streamable import Streamable, needs_causal
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.magnitudes import power_of
from torch_pitchasr.pitch.neural import NeuralTracker
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack

_BINS, _BIN_HZ, _BANDS, _LOWEST_HZ = 241, 31.25, 32, 70.0
_CAUSAL_CONTEXT = 20
"""Seconds. The tracker and the network each take means of means of the last 3 s."""
_SHAPE = Shape(48, (1, 2), 4, 96, (1, 2, 4, 8, 2), (2,))


class Detection(NamedTuple):
    probability: Tensor
    """``(batch, frames)``: of speech, and 0 in the padding."""
    times: Tensor
    """``(frames,)``: the centre of each frame in seconds."""
    lengths: Tensor
    """``(batch,)`` in frames."""


class DetectingNetwork(nn.Module):
    """The log odds of speech, from the pitch and from each band over its usual and quiet level."""

    window: Tensor
    bands: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.framing, top = framing, _BIN_HZ * (_BINS - 1)
        bands = melscale_fbanks(_BINS, _LOWEST_HZ, top, _BANDS, round(2 * top))
        window = torch.hann_window(framing.frame_length)
        self.register_buffer("window", window / window.sum(), persistent=False)
        self.register_buffer("bands", bands / bands.sum(0), persistent=False)
        self.body = ContextNetwork(3 * _BANDS + 4, 1, _SHAPE, ahead=2)

    def roots(self, samples: Tensor) -> Tensor:
        """Of each band's magnitude. A mean of roots is moved little by a click."""
        frames = self.framing.split(samples)
        power = power_of(torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * self.window))
        return (pad(power, (0, _BINS - power.shape[-1])) @ self.bands + TINY_POWER).sqrt().sqrt()

    def forward(self, roots: Tensor, track: PitchTrack, time: Timeline) -> Tensor:
        loudness, valid = roots.mean(-1), time.valid(roots)
        audible = valid & (loudness > 0.01 * time.mean("loudness", loudness, valid))
        usual = time.mean("usual", roots, audible)
        overall = usual.mean(-1, keepdim=True) + 1e-5
        usual = usual.add(overall, alpha=0.03)
        raised = roots.add(usual, alpha=0.03)
        nearness = time.mean("quiet", raised.reciprocal(), audible) + 0.1 / usual
        is_voiced = track.f0 > 0
        octaves = (torch.where(is_voiced, track.f0, TYPICAL_F0) / TYPICAL_F0).log2()
        is_causal = torch.full_like(octaves, time.memory is not None)
        cues = [
            (raised / usual).clamp_max(20).log(),
            (raised * nearness).clamp(0.1, 50).log(),
            (usual / overall).log().expand_as(roots),
            torch.stack([2 * track.voicing - 1, track.voiced, 2 * octaves, is_causal], -1),
        ]
        return self.body(torch.cat(cues, -1), time)[..., 0]


class SpeechDetector(Configured, Streamable):
    """``(batch, samples)`` to the ``probability`` of speech every 10 ms, whatever the level.

    Music, machines and a crowd's babble are not speech.

    Args:
        causal: Look at most 80 ms ahead, so that a :class:`~torch_pitchasr.Stream` can run it.
        bias: Added to the log odds. With ``learnable`` it is a parameter.

    >>> SpeechDetector(16000)(torch.randn(2, 16000) / 10).probability.shape
    torch.Size([2, 97])
    """

    name = "the detector"
    bias: Tensor

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        causal: bool = False,
        bias: float = 0.0,
        learnable: bool = False,
        weights: Weights = "v2",
    ) -> None:
        super().__init__()
        self.sample_rate, self.framing = sample_rate, Framing(sample_rate)
        self.memory = memory_of(self.framing, causal)
        self.tracker = NeuralTracker(self.framing, causal=causal)
        self.network = load_packaged(lambda: DetectingNetwork(self.framing), "detector", weights)
        self.look_ahead = None
        if self.tracker.look_ahead is not None:
            self.look_ahead = self.tracker.look_ahead + self.network.body.look_ahead
        register_tunable(self, "bias", bias, learnable)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, sample_rate: int | None = None
    ) -> Detection:
        """Without gradients, an item of more than a minute is taken in parts."""
        samples, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        samples = zero_padding(samples, lengths)
        frames = self.framing.frame_lengths(samples, lengths)
        with full_precision(samples):
            if not needs_blocks(samples, self.framing, self):
                probability = self._whole(samples, lengths)
            else:
                probability = samples.new_zeros(self.framing.split(samples).shape[:2])
                counts = full_lengths(samples, lengths).tolist()
                for row, own, count in zip(probability, samples, counts, strict=True):
                    found = self._in_parts(own[: max(count, self.framing.frame_length)])
                    row[: len(found)] = found
        times = self.framing.times(probability.shape[1], samples.device)
        return Detection(zero_padding(probability, frames), times, frames)

    def _whole(self, samples: Tensor, lengths: Tensor | None) -> Tensor:
        track = self.tracker(samples, lengths)
        time = Timeline(None if lengths is None else track.lengths, self.memory)
        return (self.network(self.network.roots(samples), track, time) + self.bias).sigmoid()

    def _in_parts(self, samples: Tensor) -> Tensor:
        """A causal detector's parts hear all that it remembers, and so equal the whole."""
        parts = pieces(samples, self.framing, _CAUSAL_CONTEXT if self.memory else CONTEXT_SECONDS)
        return torch.cat([self._whole(piece, None)[0, start:stop] for piece, start, stop in parts])

    def check_causal(self) -> None:
        if self.memory is None:
            raise needs_causal(self.name, self.name)

    def _frames_of(self, samples: Tensor, time: Steps) -> Detection:
        track = self.tracker(samples, time=time.within("tracker"))
        wait = self.tracker.look_ahead or 0
        roots = time.held("roots", self.network.roots(samples), wait)
        logits = self.network(roots, track, time.later(wait).within("network"))
        probability = time.later(self.look_ahead).masked((logits + self.bias).sigmoid())
        return Detection(probability, track.times, track.lengths)
