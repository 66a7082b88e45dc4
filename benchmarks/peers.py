"""Other implementations of our jobs."""

import functools
import math

import numpy as np
import parselmouth
import pysptk
import torch
from hmmlearn.hmm import GMMHMM
from swift_f0 import SwiftF0
from torch import Tensor

from torch_pitchasr.hmm.model import HMM

F_MIN, F_MAX = 60, 400
Track = tuple[np.ndarray, np.ndarray]
"""Times, and F0 with 0 for unvoiced."""


def praat(samples: np.ndarray, rate: int) -> Track:
    pitch = parselmouth.Sound(samples, rate).to_pitch_ac(0.01, F_MIN, pitch_ceiling=F_MAX)
    return pitch.xs(), pitch.selected_array["frequency"]


def rapt(samples: np.ndarray, rate: int) -> Track:
    f0 = pysptk.rapt(np.float32(samples * 32768), rate, rate // 100, min=F_MIN, max=F_MAX)
    return np.arange(len(f0)) / 100 + 0.008, f0  # RAPT's frames start at their time.


@functools.cache
def _swift() -> SwiftF0:
    return SwiftF0(threads=torch.get_num_threads())


def swift(samples: np.ndarray, rate: int) -> Track:
    found = _swift().detect(samples, rate, F_MIN, F_MAX)
    return found.timestamps, found.pitch_hz * (found.confidence >= 0.5)


def at_times(track: Track, times: np.ndarray) -> np.ndarray:
    return track[1][np.interp(times, track[0], np.arange(len(track[0]))).round().astype(int)]


def frame_errors(f0: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """True where the voicing is wrong, or F0 is more than 20 % off."""
    return ((f0 > 0) != (reference > 0)) | (np.abs(f0 - reference) > 0.2 * reference)


def eager_likelihood(
    x: Tensor, w: Tensor, means: Tensor, variances: Tensor, log_weights: Tensor, floor: float
) -> Tensor:
    """The soft missing-data formula as one would first write it, for ``(frames, channels)``."""
    x, w, deviation = x[:, None, None], w[:, None, None], variances.sqrt()
    z = (x - means) / deviation
    density = torch.exp(-0.5 * z * z) / (deviation * math.sqrt(2 * math.pi))
    # erfc, because 1 + erf loses the lower tail in float32.
    mass = (
        torch.erfc(-z / math.sqrt(2)) - torch.erfc((means - floor) / deviation / math.sqrt(2))
    ) / 2
    evidence = w * density + (1 - w) * mass / (x - floor)
    return (evidence.clamp_min(1e-37).log().sum(-1) + log_weights).logsumexp(-1)


@torch.no_grad()
def hmmlearn_model(hmm: HMM) -> GMMHMM:
    """The same Gaussians, with the word loop as a dense matrix over the states."""
    trellis, size = hmm.word_loop().weighted(hmm.log_transitions, 0), hmm.n_states
    states = trellis.states[0].cpu()
    arcs = states[trellis.sources[0].cpu()], states[:, None].expand_as(trellis.sources[0])
    dense = (
        torch.zeros(size, size)
        .double()
        .index_put_(arcs, trellis.weights[0].exp().cpu().double(), True)
    )
    start = (
        torch.zeros(size)
        .double()
        .index_put_((states,), trellis.initial[0].exp().cpu().double(), True)
    )
    mixtures = {name: value.cpu().double() for name, value in hmm.mixtures[0].state_dict().items()}
    peer = GMMHMM(size, n_mix=mixtures["means"].shape[1], n_iter=1, init_params="")
    peer._init = lambda *_: None  # Its k-means start runs even when no parameter is to be set.
    peer.n_features = mixtures["means"].shape[2]
    peer.startprob_, peer.transmat_ = (
        (start / start.sum()).numpy(),
        (dense / dense.sum(1, True)).numpy(),
    )
    peer.weights_, peer.means_ = (
        mixtures["log_weights"].softmax(-1).numpy(),
        mixtures["means"].numpy(),
    )
    peer.covars_ = mixtures["log_variances"].exp().numpy()
    peer._init_covar_priors()
    peer._fix_priors_shape()
    return peer
