"""Other pitch trackers behind one signature. Each is imported only when it runs."""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch


class Track(NamedTuple):
    times: np.ndarray
    f0: np.ndarray
    """0 where unvoiced."""

    def at(self, times: np.ndarray) -> np.ndarray:
        """The F0 of the frame nearest to each of ``times``."""
        return self.f0[np.interp(times, self.times, np.arange(len(self.times))).round().astype(int)]


class Scored(NamedTuple):
    """An F0 for every frame, with the confidence that a threshold turns into voicing."""

    times: np.ndarray
    f0: np.ndarray
    confidence: np.ndarray

    def above(self, threshold: float) -> Track:
        return Track(self.times, self.f0 * (self.confidence >= threshold))


class Search(NamedTuple):
    f_min: float = 60
    f_max: float = 400


def praat(
    samples: np.ndarray, rate: int, search: Search, threshold: float = 0.45, hop: float = 0.01
) -> Track:
    import parselmouth

    pitch = parselmouth.Sound(samples, rate).to_pitch_ac(
        hop, search.f_min, voicing_threshold=threshold, pitch_ceiling=search.f_max
    )
    return Track(pitch.xs(), pitch.selected_array["frequency"])


def rapt(samples: np.ndarray, rate: int, search: Search, bias: float = 0.0) -> Track:
    import pysptk

    f0 = pysptk.rapt(np.float32(samples * 32768), rate, rate // 100, *search, voice_bias=bias)
    return Track(np.arange(len(f0)) / 100 + 0.008, f0)  # RAPT's frames start at their time.


@functools.cache
def _swift() -> Any:
    from swift_f0 import SwiftF0

    return SwiftF0(threads=torch.get_num_threads())


def swift(samples: np.ndarray, rate: int, search: Search) -> Scored:
    found = _swift().detect(samples, rate, *search)
    return Scored(found.timestamps, found.pitch_hz, found.confidence)


def _at_16_khz(samples: np.ndarray, rate: int) -> torch.Tensor:
    from scipy.signal import resample_poly

    return torch.tensor(resample_poly(samples, 16000, rate)).float()[None]


@functools.cache
def _fcpe() -> Any:
    import torchfcpe

    return torchfcpe.spawn_bundled_infer_model("cpu")


@torch.no_grad()
def fcpe(samples: np.ndarray, rate: int, search: Search) -> Scored:
    # Its own resampler leaves the count of frames as it was, which at 8 kHz drops half of them.
    peer, audio = _fcpe(), _at_16_khz(samples, rate)
    salience = peer.model(peer.wav2mel(audio[..., None], 16000))
    hertz = peer.model.cent_to_f0(peer.model.cent_table)
    salience = salience * ((hertz > search.f_min / 1.05) & (hertz < search.f_max * 1.05))
    f0 = peer.model.cent_to_f0(peer.model.latent2cents_local_decoder(salience, 0))[0, :, 0]
    return Scored(np.arange(len(f0)) / 100, f0.numpy(), salience[0].amax(-1).numpy())


def crepe(samples: np.ndarray, rate: int, search: Search, size: str = "full") -> Scored:
    """Every 15 ms, since the full model takes a core about three seconds for each of audio."""
    import torchcrepe

    audio = _at_16_khz(samples, rate)
    found = torchcrepe.predict(
        audio, 16000, 240, *search, size, return_periodicity=True, batch_size=512
    )
    f0, periodicity = found[0][0].numpy(), torchcrepe.filter.median(found[1], 3)[0].numpy()
    return Scored(np.arange(len(f0)) * 0.015, f0, periodicity)


def frame_errors(f0: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """True where the voicing is wrong, or F0 is more than 20 % off."""
    return ((f0 > 0) != (reference > 0)) | (np.abs(f0 - reference) > 0.2 * reference)
