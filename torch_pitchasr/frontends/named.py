"""Each named front end, as the stages that it puts into the slots."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_type_hints

from torch_pitchasr.dsp.conditioning import Conditioning, Scaling
from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.kaldi import KaldiSpectrum
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.chain import FeatureChain
from torch_pitchasr.features.cochleagram import Cochleagram
from torch_pitchasr.features.lag_spectra import SiftedSpectrum, WindowedSpectrum
from torch_pitchasr.features.pitch import PitchFeatures
from torch_pitchasr.features.poles import PoleTrajectories
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.features.smoothing import SmoothedSpectrum
from torch_pitchasr.features.spectra import MelSpectrum
from torch_pitchasr.features.whisper import WhisperLogarithm, WhisperSpectrum
from torch_pitchasr.frontends import settings as of
from torch_pitchasr.masks.denoiser import Denoiser
from torch_pitchasr.masks.gain import MaskGain, SpeechShareGain
from torch_pitchasr.masks.harmonicity import HarmonicMask
from torch_pitchasr.masks.imputation import Imputation
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.masks.snr import SNRMask
from torch_pitchasr.noise.estimator import NoiseEstimator
from torch_pitchasr.noise.subtraction import SpectralSubtraction
from torch_pitchasr.pitch import PitchTracker, pitch_tracker

Slots = dict[str, Any]


def _tracker(s: of.PitchSettings) -> PitchTracker:
    weights: Slots = {"weights": s.weights} if s.tracker == "neural" else {}
    return pitch_tracker(s.tracker, **vars(s.framing), causal=s.is_causal, **weights)


def _mel(s: of.MelSettings) -> MelSpectrum:
    return MelSpectrum(s.framing, s.n_mels, s.f_min, s.f_max, s.channel_gains, s.warp)


def _noise(s: Any, spectrum: Any, tunnels: bool = False) -> NoiseEstimator:
    own = {field.name: getattr(s, field.name) for field in fields(of.NoiseSettings)}
    return NoiseEstimator(
        spectrum, tunnels=tunnels, causal=s.is_causal, learnable=s.learnable, **own
    )


def spectral(s: of.MelSettings, spectrum: Any = None, compensated: bool = True) -> Slots:
    """`fbank` and `mfcc`, and the frame of all that only change the spectrum."""
    spectrum = spectrum or _mel(s)
    chain = FeatureChain(
        Cepstra(len(spectrum.widths), s.n_cepstra) if s.n_cepstra else None,
        None if s.rasta_pole is None else Rasta(s.rasta_pole),
        MeanNormalization() if s.mean_normalization else None,
        Deltas(s.deltas),
        compensated=compensated,
    )
    conditioning = Conditioning(s.framing, s.speech_level, s.is_causal)
    return {"conditioning": conditioning, "spectrum": spectrum, "features": [chain]}


def md_edges(s: of.MaskSettings, tunnels: bool = False) -> Slots:
    mel, mask = _mel(s), SNRMask(s.threshold, s.slope, s.hard_mask, learnable=s.learnable)
    return spectral(s, mel) | {"noise": _noise(s, mel, tunnels), "mask": mask}


def md_vad(s: of.PitchMaskSettings) -> Slots:
    return md_edges(s) | {"tracker": _tracker(s)}


def md_tunnel(s: of.PitchMaskSettings) -> Slots:
    return md_edges(s, tunnels=True) | {"tracker": _tracker(s)}


def md_harmonic(s: of.HarmonicSettings) -> Slots:
    cochleagram = Cochleagram(s.framing, s.n_channels)
    shape = s.threshold, s.slope, s.harmonicity_threshold, s.harmonicity_slope
    return {
        "conditioning": Conditioning(s.framing, s.speech_level),
        "tracker": _tracker(s),
        "spectrum": cochleagram,
        "noise": _noise(s, cochleagram),
        "mask": HarmonicMask(s.framing, *shape, s.learnable),
        "features": [Deltas()],
    }


def md_learned(s: of.LearnedSettings, compensated: bool = False) -> Slots:
    mel = _mel(s)
    mask = LearnedMask(mel, s.threshold, s.slope, s.weights, s.learnable)
    estimates = {"tracker": _tracker(s), "noise": NoiseEstimator(mel), "mask": mask}
    return spectral(s, mel, compensated) | estimates


def md_hybrid(s: of.HybridSettings) -> Slots:
    """The mask tells the decoder what is uncertain; cepstra are indifferent to the microphone."""
    slots = md_learned(s)
    slots["features"].append(FeatureChain(Cepstra(), MeanNormalization(), Deltas(2)))
    return slots | {"compensation": SpeechShareGain(s.gain_threshold, s.gain_slope, s.learnable)}


def imputed(s: of.LearnedSettings) -> Slots:
    if s.speech_level != of.Settings.speech_level:
        raise ValueError(f"the speech prior needs speech_level={of.Settings.speech_level}")
    return md_learned(s, compensated=True) | {"compensation": Imputation(s.weights)}


def amfcc(s: of.MelSettings) -> Slots:
    return spectral(s, SiftedSpectrum(_mel(s)))


def windowed(s: of.WindowSettings) -> Slots:
    return spectral(s, WindowedSpectrum(_mel(s), s.center_ms, s.width_ms, s.learnable))


def ddr_pitch(s: of.PitchWindowSettings) -> Slots:
    return windowed(s) | {"tracker": _tracker(s)}


def sifting(s: of.SiftingSettings) -> Slots:
    return spectral(s, SiftedSpectrum(_mel(s), s.sift_ms, s.adaptive)) | {"tracker": _tracker(s)}


def subtraction(s: of.SubtractionSettings) -> Slots:
    mel = _mel(s)
    return spectral(s, mel) | {
        "tracker": _tracker(s),
        "noise": _noise(s, mel, tunnels=True),
        "compensation": SpectralSubtraction(mel, s.attenuation, s.learnable),
    }


def nlss(s: of.SmoothingSettings) -> Slots:
    return spectral(s, SmoothedSpectrum(_mel(s), s.upward, s.downward, s.decimate, s.learnable))


def mfcc_poles(s: of.PoleSettings) -> Slots:
    slots = spectral(s)
    slots["features"].append(PoleTrajectories(s.framing, s.n_poles))
    return slots


def _kaldi(s: Any) -> Slots:
    if s.speech_level is not None:
        raise ValueError("Kaldi's features keep the input's level, so speech_level must be None")
    spectrum = KaldiSpectrum(s.framing, s.n_mels, s.f_min, s.f_max)
    return {"conditioning": Scaling(s.sample_scale), "tracker": _tracker(s), "spectrum": spectrum}


def fbank_pitch(s: of.KaldiPitchSettings) -> Slots:
    return _kaldi(s) | {"features": [PitchFeatures(s.framing, s.causal)]}


def _denoised(s: of.GainSettings, spectrum: Any) -> Slots:
    shape = s.strength, s.threshold, s.slope, s.attenuation
    gain = Denoiser(spectrum, *shape, s.weights, s.learnable)
    return {"mask": gain, "compensation": MaskGain(2), "features": [FeatureChain()]}


def fbank_denoised(s: of.DenoisedSettings) -> Slots:
    slots = _kaldi(s)
    return slots | _denoised(s, slots["spectrum"])


def whisper(s: of.WhisperSettings) -> Slots:
    if s.speech_level is not None:
        raise ValueError("Whisper's features keep the input's level, so speech_level must be None")
    spectrum = WhisperSpectrum(s.framing, s.n_mels)
    slots = {"conditioning": Scaling(1.0), "tracker": _tracker(s), "spectrum": spectrum}
    return slots | _denoised(s, spectrum) | {"logarithm": WhisperLogarithm()}


_CEPSTRAL = {"n_cepstra": 13, "mean_normalization": True, "deltas": 2}

# Each name's stages, and the settings in which it departs from their defaults.
NAMED: dict[str, tuple[Callable[[Any], Slots], dict[str, Any]]] = {
    "fbank": (spectral, {}),
    "mfcc": (spectral, _CEPSTRAL),
    "md-edges": (md_edges, {}),
    "md-vad": (md_vad, {}),
    "md-tunnel": (md_tunnel, {}),
    "md-harmonic": (md_harmonic, {}),
    "md-learned": (md_learned, {}),
    "md-hybrid": (md_hybrid, {}),
    "fbank-imputed": (imputed, {}),
    "mfcc-imputed": (imputed, _CEPSTRAL),
    "amfcc": (amfcc, _CEPSTRAL),
    "hase": (windowed, _CEPSTRAL | {"center_ms": 135 / 8, "width_ms": 240 / 8}),
    "ddr": (windowed, _CEPSTRAL),
    "ddr-pitch": (ddr_pitch, _CEPSTRAL),
    "averaging": (sifting, _CEPSTRAL | {"sift_ms": 0.0}),
    "sifting": (sifting, _CEPSTRAL),
    "sifting-adaptive": (sifting, _CEPSTRAL | {"adaptive": True, "sift_ms": 2.0}),
    "subtraction": (subtraction, _CEPSTRAL),
    "nlss": (nlss, _CEPSTRAL),
    "nlss-decimated": (nlss, _CEPSTRAL | {"decimate": True}),
    "rasta": (spectral, _CEPSTRAL | {"rasta_pole": 0.98}),
    "nlss-rasta": (nlss, _CEPSTRAL | {"rasta_pole": 0.98}),
    "mfcc-poles": (mfcc_poles, _CEPSTRAL),
    "fbank-pitch": (fbank_pitch, {}),
    "fbank-denoised": (fbank_denoised, {}),
    "whisper": (whisper, {}),
}


def settings_of(name: str) -> type[of.Settings]:
    return get_type_hints(NAMED[name][0])["s"]
