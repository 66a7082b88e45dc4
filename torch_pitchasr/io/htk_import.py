"""HTK's models of log filter-bank energies, put behind our front ends."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_pitchasr.dsp.kaldi import kaldi_mel_weights
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.io.htk_models import read_htk_models


def import_htk(
    paths: Sequence[str | Path], name: str, settings: dict[str, Any]
) -> tuple[Frontend, HMM]:
    hmm, kind = read_htk_models(paths)
    if kind not in ("FBANK", "FBANK_D", "FBANK_D_A") and not kind.startswith("USER"):
        raise ValueError(
            f"{paths[-1]}: no front end here computes {kind}; masks need FBANK or USER"
        )
    if kind.startswith("FBANK"):
        settings = {"speech_level": None, "deltas": kind.count("_")} | settings
    front = frontend(name, **settings)
    hmm.floor = front.floor or 0.0
    if kind.startswith("FBANK") and front.n_features == hmm.streams[0].n_channels:
        # HTK's FFT is half as long, so a filter sums half the bins, and it does not divide by the
        # root of the frame's length.
        size, bank = front.framing.frame_length, front.spectrum.bank
        theirs = kaldi_mel_weights(front.sample_rate, fft_size(size), *bank.layout).sum(0)
        statics = hmm.stream_mixtures()[0].means.data[..., : front.n_statics]
        statics.add_((bank.widths / theirs).log() - math.log(size) / 2).clamp_min_(hmm.floor)
    return front, hmm
