"""The stages, the HMM and the decoder. A stage works alone, and in its slot of a ``Frontend``."""

from torch_pitchasr.dsp.conditioning import Conditioning, Scaling
from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.kaldi import KaldiSpectrum
from torch_pitchasr.dsp.mel import Logarithm
from torch_pitchasr.dsp.spectrum import Spectrogram
from torch_pitchasr.features.autocorrelation import SiftedAutocorrelation
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.chain import FeatureChain
from torch_pitchasr.features.cochleagram import Cochleagram
from torch_pitchasr.features.lag_spectra import SiftedSpectrum, WindowedSpectrum
from torch_pitchasr.features.network_inputs import NetworkInputs
from torch_pitchasr.features.pitch import PitchFeatures
from torch_pitchasr.features.poles import PoleTrajectories
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.features.smoothing import SmoothedSpectrum
from torch_pitchasr.features.spectra import MelSpectrum
from torch_pitchasr.features.whisper import WhisperLogarithm, WhisperSpectrum
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm.mixtures import GaussianMixtures
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.masks.denoiser import Denoiser
from torch_pitchasr.masks.gain import MaskGain, SpeechShareGain
from torch_pitchasr.masks.harmonicity import HarmonicMask
from torch_pitchasr.masks.imputation import Imputation
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.masks.snr import SNRMask
from torch_pitchasr.noise.edges import EdgeNoise
from torch_pitchasr.noise.estimator import NoiseEstimator
from torch_pitchasr.noise.subtraction import SpectralSubtraction
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.noise.vad import VoiceActivityDetector
from torch_pitchasr.pitch.comb import CombTracker
from torch_pitchasr.pitch.neural import NeuralTracker
from torch_pitchasr.search.builder import GraphBuilder
from torch_pitchasr.search.chains import ForwardBackward, Viterbi
from torch_pitchasr.search.ctc_topology import CTCTopology
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.hmm_topology import HMMTopology

__all__ = [
    "HMM",
    "CTCTopology",
    "Cepstra",
    "Cochleagram",
    "CombTracker",
    "Conditioning",
    "Decoder",
    "Deltas",
    "Denoiser",
    "EdgeNoise",
    "FeatureChain",
    "ForwardBackward",
    "Framing",
    "Frontend",
    "GaussianMixtures",
    "GraphBuilder",
    "HMMTopology",
    "HarmonicMask",
    "Imputation",
    "KaldiSpectrum",
    "LearnedMask",
    "Logarithm",
    "MaskGain",
    "MeanNormalization",
    "MelSpectrum",
    "NetworkInputs",
    "NeuralTracker",
    "NoiseEstimator",
    "PitchFeatures",
    "PoleTrajectories",
    "Rasta",
    "SNRMask",
    "Scaling",
    "SiftedAutocorrelation",
    "SiftedSpectrum",
    "SmoothedSpectrum",
    "SpectralSubtraction",
    "Spectrogram",
    "SpeechShareGain",
    "TunnelNoise",
    "Viterbi",
    "VoiceActivityDetector",
    "WhisperLogarithm",
    "WhisperSpectrum",
    "WindowedSpectrum",
]
