"""Training the mask network: on oracle masks first, and then through the decoder."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from torch_pitchasr.dsp.mel import floored_log
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.frontends.base import Signal
from torch_pitchasr.frontends.learned import LearnedMaskFrontend
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.discriminative import mmi_loss
from torch_pitchasr.training.trainer import Resumable, one_cycle

_MMI_WEIGHT, _ACOUSTIC_SCALE = 10.0, 0.05


class MaskBatch(NamedTuple):
    """Kept in half precision, since hours of it are read many times."""

    cues: Tensor
    log_mel: Tensor
    snr: Tensor
    """The true local SNR in decibels."""
    speech_share: Tensor
    lengths: Tensor
    audible: Tensor
    transcripts: list[tuple[str, ...]]


@torch.no_grad()
def mask_batch(
    frontend: LearnedMaskFrontend,
    speech: Tensor,
    noise: Tensor,
    lengths: Tensor,
    transcripts: list[tuple[str, ...]],
) -> MaskBatch:
    assert frontend.tracker is not None
    signal = frontend.condition(speech + noise, lengths)
    magnitude = frontend.spectrogram(signal.waveform)
    mel = frontend.bank(magnitude)
    cues, _ = frontend.cues(magnitude, signal, frontend.tracker(speech + noise, lengths))
    clean, noisy = (
        signal.gain[..., None] * frontend.plain_magnitudes(part) + 1e-3 for part in (speech, noise)
    )
    return MaskBatch(
        cues.half(),
        floored_log(mel).half(),
        (20 * (clean / noisy).log10()).half(),
        (clean / (mel + 1e-3)).clamp_max(1).half(),
        signal.lengths,
        signal.audible,
        transcripts,
    )


class MaskTraining(Resumable):
    """Learns the oracle's mask and gain, and with a ``decoder`` also its MMI loss.

    The decoder stays fixed. Batches with words that it does not know teach only the oracle's part.
    """

    def __init__(
        self,
        mask: LearnedMask,
        steps: int,
        learning_rate: float,
        decoder: Recognizer | None = None,
        fingerprint: str = "",
    ) -> None:
        super().__init__(fingerprint)
        self.decoder = decoder if decoder is None else decoder.requires_grad_(False)
        self.mask = mask.requires_grad_(True)
        self.steps = steps
        self.learning_rate = learning_rate

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.mask.parameters(), self.learning_rate, weight_decay=0.05)
        return one_cycle(optimizer, self.steps)

    def training_step(self, batch: MaskBatch) -> Tensor:
        refinement = self.mask(batch.cues.float(), batch.lengths)
        valid = valid_steps(batch.cues, batch.lengths)
        oracle = soft_mask(batch.snr[valid].float(), threshold=0, slope=0.5)
        # Roots, so that errors in what should be removed count too.
        shares = refinement.speech_share[valid].sigmoid(), batch.speech_share[valid].float()
        losses = {
            "mask": binary_cross_entropy_with_logits(refinement.reliability[valid], oracle),
            "gain": 8 * mse_loss((shares[0] + 1e-3).sqrt(), (shares[1] + 1e-3).sqrt()),
        }
        if self.decoder is not None and set().union(*batch.transcripts) <= set(self.decoder.words):
            front, hmm = self.decoder.frontend, self.decoder.hmm
            assert isinstance(front, LearnedMaskFrontend)
            signal = Signal(torch.empty(0), torch.empty(0), batch.lengths, batch.audible)
            scores = self.decoder.scores(
                front.finish(batch.log_mel.float(), refinement, signal).output
            )
            graphs = hmm.transcript_graphs(batch.transcripts), hmm.word_loop()
            losses["mmi"] = _MMI_WEIGHT * mmi_loss(
                hmm, scores, batch.lengths, *graphs, _ACOUSTIC_SCALE
            )
        self.log_dict(losses, prog_bar=True)
        return torch.stack(list(losses.values())).sum()
