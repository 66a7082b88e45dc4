"""Noise removed from a waveform, for listeners and for recognisers that take only audio."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr import released
from torch_pitchasr.dsp.blocks import needs_blocks, pieces
from torch_pitchasr.dsp.boundary import check_batch, full_precision, like_input
from torch_pitchasr.dsp.framing import Framing, overlap_add, whole_hops
from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.hum import remove_hum
from torch_pitchasr.dsp.packaged import LATEST, Weights
from torch_pitchasr.dsp.padding import (
    centred,
    extend_edges,
    full_lengths,
    valid_steps,
    zero_padding,
)
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.dsp.stage import Configured
from torch_pitchasr.dsp.stepping import Relay
from torch_pitchasr.dsp.steps import Step, Steps
from torch_pitchasr.dsp.streamable import MOST_HOPS_IN_A_STEP, Streamable, needs_causal
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.kernels.suppression import combed
from torch_pitchasr.masks.denoiser import ATTENUATION, Suppressor
from torch_pitchasr.masks.denoising_network import BANDS, DenoisingNetwork, Suppression
from torch_pitchasr.pitch import DEFAULT_TRACKER, PitchTrack, pitch_tracker
from torch_pitchasr.pitch.base import TrackerWire, track_with

_OVERLAP = 2
"""Hops by which a frame overlaps the next. As many frames cover the first samples."""
_WINDOW_SUM = 1.5
"""What the squared windows of the frames that overlap add up to."""
_GAIN_SETTINGS = "strength", "attenuation", "threshold", "slope"


def _check_setting(name: str, value: Any) -> None:
    if name == "strength" and not 0 <= value <= 10:
        raise ValueError(f"strength lies between 0 and 10, which {value} does not")
    if name in ("threshold", "slope"):
        numbers = torch.as_tensor(value)
        if numbers.shape not in ((), (BANDS,)) or not numbers.isfinite().all():
            raise ValueError(f"{name} is one finite number, or one for each of {BANDS} bands")


class Enhancer(Configured, Streamable):
    """Waveform in, waveform out, at the same rate and length.

    Args:
        strength: The exponent of the gain: 0 changes nothing, and more removes more noise and more
            of the speech.
        tracker: A tracker's name, or your own module that gives a ``PitchTrack``.
        learnable: Make the strength, and the gain's threshold and slope, parameters.
        attenuation: The most that is taken off, in decibels. The default suits recognisers, and 40
            suits listeners.
        causal: Look at most 60 ms ahead, so that a :class:`~torch_pitchasr.Stream` can run it.
        weights: ``v2`` is the enhancer of release 0.2.0. ``v1``, of 0.1.0, has neither of those
            two settings.
        threshold: The network's logit at which the gain is one half. Like the ``slope`` there, it
            is one value or one for each of 32 bands up to 8 kHz.

    >>> Enhancer(16000)(torch.randn(1, 12345) / 10).shape
    torch.Size([1, 12345])
    """

    name, n_bands = "the enhancer", BANDS
    homes: ClassVar = {name: f"denoiser.{name}" for name in _GAIN_SETTINGS}
    _wire: TrackerWire

    def __init__(
        self,
        sample_rate: int = 16000,
        strength: float = 1.0,
        tracker: str | nn.Module = DEFAULT_TRACKER,
        learnable: bool = False,
        *,
        attenuation: float = ATTENUATION,
        causal: bool = False,
        weights: Weights = LATEST,
        threshold: Tunable = 0.0,
        slope: Tunable = 1.0,
    ) -> None:
        super().__init__()
        for setting, value in ("strength", strength), ("threshold", threshold), ("slope", slope):
            _check_setting(setting, value)
        if (first_generation := weights == "v1") and causal:
            raise ValueError("the v1 weights need the whole recording")
        self.sample_rate, self.causal = sample_rate, causal
        self.framing = Framing(sample_rate)
        n_fft = fft_size(self.framing.frame_length)
        if not first_generation:
            n_fft = (1 + _OVERLAP) * self.framing.hop_length
            self.framing = Framing(sample_rate, n_fft / sample_rate)
        self.memory = memory_of(self.framing, causal)
        if name := isinstance(tracker, str) and tracker:
            own: Any = {"weights": "v1"} if first_generation and name == "neural" else {}
            tracker = pitch_tracker(name, **vars(self.framing), causal=causal, **own)
        self.tracker: Any = tracker
        self._tracker_name = name
        frequencies = torch.fft.rfftfreq(n_fft, 1 / sample_rate)
        shape = strength, threshold, slope, attenuation
        self.denoiser = Suppressor(self.framing, frequencies, *shape, weights, learnable)

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, Tensor):
            _check_setting(name, value)
        if name == "tracker" and isinstance(value, str):
            return self.reconfigure(tracker=value)
        if name == "tracker":
            vars(self).update(_tracker_name=None, _wire=TrackerWire(value, self.framing))
        return super().__setattr__(name, value)

    def arguments(self) -> dict[str, Any]:
        """A tracker that was chosen by name follows the enhancer's rate and mode."""
        return super().arguments() | ({"tracker": self._tracker_name} if self._tracker_name else {})

    @property
    def settings(self) -> dict[str, Any]:
        arguments = self.arguments()
        return {name: arguments[name] for name in (*_GAIN_SETTINGS, "learnable")}

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        released.follow_generation(self, state, f"{prefix}denoiser.")
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def look_ahead(self) -> int:  # type: ignore[override]
        """Whole hops that must follow a hop before it is finished, when the enhancer is causal."""
        of_tracker = getattr(self.tracker, "look_ahead", None) or 0
        return _OVERLAP + max(of_tracker, DenoisingNetwork.look_ahead)

    @property
    def delay(self) -> int:
        return self.look_ahead

    def check_causal(self) -> None:
        if not self.causal:
            raise needs_causal(self.name, self.name)
        if getattr(self.tracker, "look_ahead", None) is None:
            raise needs_causal(self.name, type(self.tracker).__name__)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, sample_rate: int | None = None
    ) -> Tensor:
        """``(batch, samples)``. ``sample_rate``, if given, is checked against the module's.

        Without gradients, an item of more than a minute is taken in parts to bound the memory.
        """
        samples, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        samples = zero_padding(samples, lengths)
        with full_precision(samples):
            if not needs_blocks(samples, self.framing, self):
                enhanced = in_groups(self._whole, samples, lengths)
            elif self.causal and self._wire.takes_time and self.tracker.memory is not None:
                enhanced = self._in_steps(samples, full_lengths(samples, lengths))
            else:
                enhanced = self._in_blocks(samples, full_lengths(samples, lengths))
        return like_input(zero_padding(enhanced, lengths), waveform)

    @property
    def _passing(self) -> Tensor:
        """The noise is never taken off altogether, so that share of the input passes as it is."""
        return self.denoiser.least**self.denoiser.strength

    def _whole(self, samples: Tensor, lengths: Tensor | None) -> Tensor:
        passing, hop, size = self._passing, self.framing.hop_length, samples.shape[1]
        if self.denoiser.network is None:
            return passing * samples + self._in_bands(centred(samples, lengths), lengths, passing)
        hops, inside = whole_hops(samples if self.causal else centred(samples, lengths), hop), None
        if self.causal or lengths is not None:
            inside = valid_steps(hops.flatten(1), full_lengths(samples, lengths)).view_as(hops)
        cleaned = self._cleaned(hops, inside, Timeline(None, self.memory)).narrow(1, 0, size)
        margins = _OVERLAP * hop, (1 + _OVERLAP) * hop - 1
        padded, lengths = pad(cleaned, margins), None if lengths is None else lengths + sum(margins)
        track = track_with(self.tracker, self.framing, padded, lengths)
        time = Timeline(None if lengths is None else track.lengths, self.memory)
        frames = self._filtered(padded, track, passing, time)
        return passing * samples + overlap_add(frames, hop).narrow(1, margins[0], size)

    def _step(self, samples: Tensor, step: Step, sample_lengths: Tensor | None) -> Tensor:
        """As over a whole recording, the frames start ``_OVERLAP`` hops before the samples."""
        hop, passing, ahead = self.framing.hop_length, self._passing, self.look_ahead - _OVERLAP
        hops, inside, time = samples.unflatten(1, (-1, hop)), None, Steps(step, self.framing)
        if sample_lengths is not None:
            inside = (time.sample_indices(samples) < sample_lengths[:, None]).view_as(hops)
            sample_lengths = sample_lengths + (1 + 2 * _OVERLAP) * hop - 1
        cleaned, time = self._cleaned(hops, inside, time), Steps(step, self.framing, sample_lengths)
        relay = Relay({"samples": time.covered("samples", cleaned)}, time)
        relay.run("tracker", self.tracker, self._wire)
        early = ahead - DenoisingNetwork.look_ahead
        padded = relay.aligned("heard", ["samples"], early)["samples"]
        track = relay.aligned("heard", ["track"], ahead)["track"]
        frames = self._filtered(padded, track, passing, time.later(early))
        overlapping = time.later(ahead).around("frames", frames, _OVERLAP)
        added = overlap_add(overlapping, hop).narrow(1, _OVERLAP * hop, samples.shape[1])
        enhanced = passing * time.held("input", hops, self.look_ahead) + added.view_as(hops)
        return Steps(step, self.framing, delay=self.look_ahead).masked(enhanced).flatten(1)

    def _in_steps(self, samples: Tensor, lengths: Tensor) -> Tensor:
        hop, state, parts = self.framing.hop_length, self.initial_state(len(samples)), []
        hops = whole_hops(pad(samples, (0, self.delay * hop)), hop)
        for chunk in hops.split(MOST_HOPS_IN_A_STEP, 1):
            part, state = self.advance(chunk.flatten(1), state, lengths)
            parts.append(part)
        return torch.cat(parts, 1).narrow(1, self.delay * hop, samples.shape[1])

    def _in_blocks(self, samples: Tensor, lengths: Tensor) -> Tensor:
        enhanced, hop = torch.zeros_like(samples), self.framing.hop_length
        for row, own, length in zip(enhanced, samples, lengths.tolist(), strict=True):
            done = 0
            for piece, start, stop in pieces(own[:length], self.framing) if length else ():
                kept = self._whole(piece, None)[0, start * hop : stop and stop * hop]
                row[done : done + len(kept)], done = kept, done + len(kept)
        return enhanced

    def _cleaned(self, hops: Tensor, inside: Tensor | None, time: Timeline) -> Tensor:
        """The samples without hum, and if causal without their offset. Zero unless ``inside``."""
        if self.causal:
            whole = time.valid(hops) if inside is None else inside[..., -1]
            hops = hops - time.mean("offset", hops.mean(-1), whole)[..., None]
            hops = hops if inside is None else hops * inside
        # The window leaks 60 Hz over the lowest harmonics. 50 Hz falls between its side lobes.
        hops = remove_hum(hops, self.framing, time.within("hum"))
        return (hops if inside is None else hops * inside).flatten(1)

    def _filtered(
        self, samples: Tensor, track: PitchTrack, passing: Tensor, time: Timeline
    ) -> Tensor:
        return self.kept_frames(self.denoiser.suppress(samples, track, time), passing)

    def kept_frames(self, found: Suppression, passing: Tensor | float = 0.0) -> Tensor:
        """Windowed frames of what is kept, beyond a share that passes."""
        assert self.denoiser.network is not None
        window, (spectrum, periodic, logits, comb) = self.denoiser.network.window, found
        comb = comb * self.denoiser.strength.clamp_max(1)
        kept = combed(spectrum, periodic, comb, self.denoiser.gain(logits) - passing)
        frames = torch.fft.irfft(torch.view_as_complex(kept), len(window))
        return frames * (window / _WINDOW_SUM)

    def _in_bands(self, samples: Tensor, lengths: Tensor | None, passing: Tensor) -> Tensor:
        assert self.denoiser.analysis is not None
        size, hop = self.framing.frame_length, self.framing.hop_length
        track = track_with(self.tracker, self.framing, samples, lengths)
        n_fft, extra = fft_size(size), -(-size // hop)
        framed = centred(samples, self.framing.span(track.lengths))
        gain = self.denoiser.gain(self.denoiser.analysis(framed, track)) - passing
        # Further frames, with the nearest gain, cover the samples at both ends.
        gain = extend_edges(gain, track.lengths, extra, extra)
        window = torch.hann_window(size, dtype=samples.dtype, device=samples.device).sqrt()
        frames = self.framing.split(pad(samples, (extra * hop, extra * hop))) * window
        filtered = torch.fft.irfft(torch.fft.rfft(frames, n_fft) * gain, n_fft)[..., :size]
        coverage = overlap_add(window.square().expand_as(frames[:1]), hop).clamp_min(1e-3)
        joined = overlap_add(filtered * window, hop) / coverage
        return joined.narrow(1, extra * hop, samples.shape[1])
