"""What the vocoders share: frames, pitch, changes of pitch and speed, and the way back to sound."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.boundary import check_batch, full_precision, like_input
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import safe_sqrt
from torch_pitchasr.dsp.groups import only_where
from torch_pitchasr.dsp.level import frame_power, rumble_basis, speech_level
from torch_pitchasr.dsp.padding import (
    centred,
    extend_edges,
    full_lengths,
    over_channels,
    take_steps,
    valid_steps,
    zero_padding,
)
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.features.mel_cepstra import MelCepstrum, mel_alpha
from torch_pitchasr.kernels.sequences import running_minimum
from torch_pitchasr.pitch import DEFAULT_TRACKER, pitch_tracker
from torch_pitchasr.pitch.track import TYPICAL_F0
from torch_pitchasr.vocoders.analysis import refine_period, sample_bins
from torch_pitchasr.vocoders.synthesis import filter_excitation, pulse_train

HOP_DURATION, F_MIN, F_MAX = 0.005, 60.0, 500.0
_NOISE_SECONDS = 10
_SMEARED_HUM_HZ, _SMEARED_FRAMES = 250.0, 6
"""How far analysis and synthesis spread mains hum, and a click to each side."""


class Vocoder(Submodule):
    """Parameters are named tuples of ``(batch, frames, ...)`` tensors, with a frame every 5 ms.

    Each has ``f0`` in hertz, 0 where unvoiced, and ends with ``lengths`` in samples.
    """

    name: ClassVar[str]
    noise: Tensor
    frequencies: Tensor
    rumble: Tensor
    smeared_rumble: Tensor

    def __init__(self, sample_rate: int, order: int = 39, tracker: str = DEFAULT_TRACKER) -> None:
        super().__init__()
        if sample_rate < 8000:
            raise ValueError(f"vocoders need at least 8000 Hz, not {sample_rate}")
        self.sample_rate = sample_rate
        self.framing = Framing(sample_rate, HOP_DURATION, HOP_DURATION)
        self.n_fft = fft_size(round(3.5 * sample_rate / F_MIN))
        self.tracker = pitch_tracker(tracker, sample_rate, f_min=F_MIN, f_max=F_MAX)
        self.cepstrum = MelCepstrum(self.n_fft, order, mel_alpha(sample_rate))
        # One fixed noise, so that an item's result depends on neither the batch nor the call.
        noise = torch.randn(
            _NOISE_SECONDS * sample_rate, generator=torch.Generator().manual_seed(0)
        )
        self.register_buffer("noise", noise, persistent=False)
        self.register_buffer("rumble", rumble_basis(self.tracker.framing), persistent=False)
        smeared = rumble_basis(self.tracker.framing, _SMEARED_HUM_HZ)
        self.register_buffer("smeared_rumble", smeared, persistent=False)
        self.register_buffer(
            "frequencies", torch.fft.rfftfreq(self.n_fft, 1 / sample_rate), persistent=False
        )

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        pitch: float = 1.0,
        speed: float = 1.0,
    ) -> Tensor:
        """Resynthesis at the input's level, and at its length divided by ``speed``."""
        samples, lengths = check_batch(waveform, lengths, self.framing)
        parameters = self.modify(self.analyze(samples, lengths), pitch, speed)
        spoken = self.synthesize(parameters)[:, : round(samples.shape[1] / speed)]
        with full_precision(samples):
            gain = self._restoring_gain(centred(samples, lengths), lengths, spoken, speed)
        return like_input(spoken * gain, waveform)

    def _restoring_gain(
        self, samples: Tensor, lengths: Tensor | None, spoken: Tensor, speed: float
    ) -> Tensor:
        """What gives ``spoken`` the energy of ``samples``, unless hum or transients make it up."""
        framing = self.tracker.framing
        given, made = (
            framing.split(pad(x, (framing.frame_length,) * 2)) for x in (samples, spoken)
        )
        power = frame_power(given, self.rumble)
        frames = framing.count(full_lengths(samples, lengths) + 2 * framing.frame_length)
        transient = speech_level(power, frames).transient.to(power.dtype)
        counted = running_minimum(1 - transient, _SMEARED_FRAMES, _SMEARED_FRAMES)
        sound, whole = (power * counted).sum(1, True), given.square().mean(-1)
        # Leaving hum out costs a low voice its fundamental, so it is done only where there is hum.
        hums = sound < 0.8 * (whole * counted).sum(1, True)
        wanted, got = (
            torch.where(hums, frame_power(x, self.smeared_rumble), x.square().mean(-1))
            for x in (given, made)
        )
        source = (torch.arange(got.shape[1], device=got.device) * speed).long()
        got = got * counted.gather(1, source.minimum(frames[:, None] - 1))

        def evening(wanted: Tensor, got: Tensor) -> Tensor:
            return safe_sqrt(wanted.sum(1, True) / speed) / safe_sqrt(got.sum(1, True))

        return torch.where(
            sound > 0.8 * whole.sum(1, True),
            evening(samples.square(), spoken.square()),
            evening(wanted * counted, got),
        )

    def analyze(self, waveform: Tensor, lengths: Tensor | None = None) -> Any:
        """The parameters of ``(batch, samples)``."""
        waveform, lengths = check_batch(waveform, lengths, self.framing)
        waveform = centred(waveform, lengths)
        lengths = full_lengths(waveform, lengths)
        with full_precision(waveform):
            padded = pad(waveform, (0, self.framing.hop_length - 1))
            frames = self.framing.split(padded, round(3.5 * self.sample_rate / F_MIN))
            f0 = self._track(waveform, lengths, frames)
            period = self.sample_rate / torch.where(f0 > 0, f0, TYPICAL_F0)[..., None]
            *framed, _ = parameters = self._analyze(frames, f0, period, lengths)
        return type(parameters)(
            *(zero_padding(part, self._frames(lengths)) for part in framed), lengths
        )

    def synthesize(self, parameters: Any) -> Tensor:
        """``(batch, frames * hop)``, zero past each item's length."""
        *framed, lengths = parameters
        frames, hop = self._frames(lengths), self.framing.hop_length
        parameters = type(parameters)(
            *(extend_edges(part, frames, 0, 0) for part in framed), lengths
        )
        f0 = parameters.f0
        with full_precision(f0):
            log_magnitude, phase, noise_share = self._filter(parameters)
            noise_share = torch.where(f0[..., None] > 0, noise_share, 1)
            # An unvoiced frame takes a voiced neighbour's F0, so the last pulses keep pace.
            before, _, after = extend_edges(f0, None, 1, 1).unfold(1, 3, 1).unbind(-1)
            carried = torch.where(f0 > 0, f0, torch.maximum(before, after))
            pulses = pulse_train(
                torch.where(carried > 0, carried, TYPICAL_F0).clamp(10, self.sample_rate / 4),
                hop,
                self.sample_rate,
            )
            noise = self.noise[torch.arange(pulses.shape[1], device=f0.device) % len(self.noise)]
            pulses, noise = (zero_padding(x.expand_as(pulses), lengths) for x in (pulses, noise))
            log_magnitude = torch.where(
                over_channels(valid_steps(f0, frames), log_magnitude), log_magnitude, -50
            )
            spoken = filter_excitation(pulses, noise, noise_share, log_magnitude, phase, hop)
        return zero_padding(spoken, lengths)

    def modify(self, parameters: Any, pitch: float = 1.0, speed: float = 1.0) -> Any:
        """The parameters with F0 multiplied by ``pitch``, played ``speed`` times as fast."""
        if not (0.1 <= pitch <= 10 and 0.1 <= speed <= 10):
            raise ValueError(f"pitch and speed are factors from 0.1 to 10, not {pitch} and {speed}")
        parameters = parameters._replace(f0=parameters.f0 * pitch)
        if speed == 1:
            return parameters
        *framed, lengths = parameters
        steps = torch.arange(math.ceil(parameters.f0.shape[1] / speed), device=lengths.device)
        source = (
            ((steps + 0.5) * speed).long().minimum(self._frames(lengths)[:, None] - 1).clamp_min(0)
        )
        return type(parameters)(
            *(take_steps(part, source) for part in framed), (lengths / speed).round().long()
        )

    def _frames(self, lengths: Tensor) -> Tensor:
        return self.framing.count(lengths + self.framing.hop_length - 1)

    def _track(self, waveform: Tensor, lengths: Tensor, frames: Tensor) -> Tensor:
        """The tracker's F0 at the nearest of its own frames, refined on ours."""
        size = self.tracker.framing.frame_length
        track = self.tracker(pad(waveform, (size // 2, size)), lengths + size // 2 + size)
        centres = (
            torch.arange(frames.shape[1], device=frames.device) + 0.5
        ) * self.framing.hop_length
        position = (
            (centres / self.tracker.framing.hop_length).to(frames.dtype).expand(len(frames), -1)
        )
        voiced = sample_bins((track.f0 > 0).to(frames.dtype), position)
        f0 = sample_bins(track.f0, position) / voiced.clamp_min(1e-3)
        period = self.sample_rate / torch.where(voiced > 0.1, f0, TYPICAL_F0)[..., None]
        bins = round(1500 * self.n_fft / self.sample_rate)

        def refined_f0(frames: Tensor, period: Tensor) -> Tensor:
            return self.sample_rate / refine_period(frames, period, self.n_fft, bins)

        return only_where(voiced > 0.1, refined_f0, frames, period)[..., 0]

    def _analyze(self, frames: Tensor, f0: Tensor, period: Tensor, lengths: Tensor) -> Any:
        """``period`` is ``(batch, frames, 1)`` in samples, and typical where there is no F0."""
        raise NotImplementedError

    def _filter(self, parameters: Any) -> tuple[Tensor, Tensor, Tensor]:
        """For each bin: the log magnitude, the phase, and the noise's share in a voiced frame."""
        raise NotImplementedError
