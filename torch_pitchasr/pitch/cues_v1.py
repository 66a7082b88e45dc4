"""What the tracker's v1 network looks at. No cue depends on the level or the sample rate."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import level_in_time
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.pitch.salience import (
    POOL,
    BandSpectrum,
    HarmonicSalience,
    candidate_grid,
    pooled,
)

F_MIN, F_MAX = 50.0, 800.0
CANDIDATES = len(candidate_grid(F_MIN, F_MAX)) // POOL
MAPS = 5
_BANDS, SMOOTHED_FRAMES = 20, 5
SUMMARIES = 2 * _BANDS + MAPS + 4


class Cues(NamedTuple):
    salience: Tensor
    """``(batch, frames, fine candidates)``, for placing the F0 precisely."""
    maps: Tensor
    """``(batch, frames, MAPS, CANDIDATES)``: evidence for each candidate."""
    summaries: Tensor
    """``(batch, frames, SUMMARIES)``: evidence about the frame."""


def _compress(ratio: Tensor, lowest: float) -> Tensor:
    """A power ratio in units of about 20 dB, levelling off at ``lowest``."""
    return (ratio + lowest).log() / 5


class PitchCues(nn.Module):
    bands: Tensor
    fundamentals: Tensor
    voice_band: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.long = BandSpectrum(framing, 0.048, 2500)
        self.brief = BandSpectrum(framing, 0.024, 3750)
        candidates, long, brief = (
            candidate_grid(F_MIN, F_MAX),
            self.long.frequencies,
            self.brief.frequencies,
        )
        centres = candidates[POOL // 2 :: POOL]
        self.long_salience = HarmonicSalience(long, candidates)
        self.brief_salience = HarmonicSalience(brief, centres)
        # Defined on a fixed grid, so that every sample rate gets the same bands.
        triangles = melscale_fbanks(4001, 40, 3750, _BANDS, 8000)[brief.round().long()]
        constants = {
            "bands": triangles / triangles.sum(0).clamp_min(1),
            "fundamentals": (1 - (long[:, None] - centres).abs() / long[1]).clamp_min(0),
            "voice_band": ((brief >= 100) & (brief <= 1000)) / (900 / brief[1]),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, waveform: Tensor, time: Timeline, margin: int) -> Cues:
        """A stream's samples reach ``margin`` hops past its frames."""
        long, brief = self.long(waveform), self.brief(waveform)
        if time.in_steps:
            long, brief = (x[:, margin : x.shape[1] - margin] for x in (long, brief))
        brief_power = brief.square()
        power = brief_power @ self.voice_band
        level = level_in_time(power, time)
        quiet = level.audible & (power <= level.noise)
        speech, noise = (
            level.speech[..., None],
            level.noise[..., None] + 1e-7 * level.speech[..., None],
        )

        def background(name: str, values: Tensor) -> list[Tensor]:
            return [
                time.mean(f"quiet {name}", values, quiet),
                time.mean(name, values, level.audible),
            ]

        salience = self.long_salience(long, *background("long", long))
        coarse = pooled(salience)
        loudness = (power / level.speech).clamp_max(1) * level.audible
        maps = [
            3 * coarse,
            3 * self.brief_salience(brief, *background("brief", brief)),
            3 * time.mean("salience", coarse, loudness).expand_as(coarse),
            _compress((long.square() @ self.fundamentals) / speech, 1e-3),
        ]
        bands = brief_power @ self.bands
        band_noise = time.mean("bands", bands, quiet) + 1e-7 * speech
        of_bands = [_compress(bands / speech, 1e-5), _compress(bands / band_noise, 0.1)]
        of_power = [
            _compress(power[..., None] / speech, 1e-5),
            _compress(power[..., None] / noise, 0.1),
            _compress(noise / speech, 1e-5).expand_as(power[..., None]),
            torch.full_like(power[..., None], time.memory is not None),
        ]
        smoothed, ahead = (
            3 * time.moving_average("smoothed", coarse, SMOOTHED_FRAMES),
            SMOOTHED_FRAMES // 2,
        )
        salience, maps, of_bands, of_power = time.held(
            "cues", (salience, maps, of_bands, of_power), ahead
        )
        stacked, time = torch.stack([*maps[:2], smoothed, *maps[2:]], -2), time.later(ahead)
        summaries = torch.cat([*of_bands, stacked.amax(-1), *of_power], -1)
        return Cues(salience, time.masked(stacked), time.masked(summaries))
