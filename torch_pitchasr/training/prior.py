"""The mixture model of clean speech that imputation draws on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip, clip_batches
from torch_pitchasr.dsp.padding import pad_batch, valid_steps
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm import reestimation
from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.search.hmm_topology import SILENCE, Unit


@torch.no_grad()
def train_prior(
    clips: Sequence[Clip], frontend: Frontend, components: int = 128, passes: int = 3
) -> dict[str, Tensor]:
    """The means, variances and log weights of the clips' log spectra, by EM with splitting."""
    spectra = []
    for batch in clip_batches(clips, frontend.sample_rate, 60):
        analysis = frontend.analyze(*pad_batch([clip.waveform for clip in batch]), masked=False)
        spectra.append(analysis.log_spectrum[valid_steps(analysis.log_spectrum, analysis.lengths)])
    frames = torch.cat(spectra)[None]
    lengths, states = (
        torch.tensor([frames.shape[1]]),
        torch.zeros(frames.shape[:2], dtype=torch.long),
    )
    hmm = HMM(
        [Unit(SILENCE, (0,))], [Stream(frames.shape[-1], components)]
    )  # One state is a mixture.
    (mixture,) = hmm.stream_mixtures()
    reestimation.flat_start(hmm, frames[0].mean(0), frames[0].var(0))
    for doubling in range(1, (components - 1).bit_length() + 1):
        reestimation.split_mixtures(mixture, torch.tensor([2**doubling]))
        for _ in range(passes):
            _, statistics = reestimation.aligned_statistics(hmm, frames, lengths, states)
            reestimation.update(hmm, statistics, 0.01 * frames[0].var(0))
    return {
        "means": mixture.means[0].clone(),
        "variances": mixture.log_variances[0].exp(),
        "log_weights": mixture.log_weights[0].clone(),
    }
