"""Tuning a front end or the enhancer for a model that stays as it is."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from torch_pitchasr.training import adjustments


class FrontendTuning(lightning.LightningModule):
    """Lowers ``loss(model, front(waveform, lengths), *rest)`` by moving only ``front``, in place.

    A batch is ``(waveform, lengths, *rest)``. The thresholds, slopes and strength become
    parameters, each with a step of its natural size times ``learning_rate``. With validation
    batches, the front end is left as it was when their loss was least, which may be at the start.

    Args:
        per_channel: Give each channel of a front end its own threshold and slope.
        networks: Also adapt the network behind the mask or the gain.
    """

    def __init__(
        self,
        front: nn.Module,
        model: nn.Module,
        loss: Callable[..., Tensor],
        learning_rate: float = 0.05,
        *,
        per_channel: bool = False,
        networks: bool = False,
    ) -> None:
        super().__init__()
        self.front, self.model, self.loss = front, model.requires_grad_(False).eval(), loss
        self.learning_rate, self.networks = learning_rate, networks
        adjustments.open_settings(front, per_channel, with_channel=True)
        if not adjustments.setting_groups(front) and not networks:
            raise ValueError("this front end has no setting to tune")
        self.held_out: list[Tensor] = []
        self.best: tuple[float, dict[str, Tensor]] | None = None

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.model.eval()
        return self

    def setup(self, stage: str) -> None:
        if stage == "fit":
            adapted = adjustments.adaptation_groups(self.front) if self.networks else []
            self.groups, self.best = adjustments.setting_groups(self.front) + adapted, None
            self.trainer.num_sanity_val_steps = math.inf  # The start is judged too.

    def configure_optimizers(self) -> Any:
        groups = [group | {"lr": self.learning_rate * group["lr"]} for group in self.groups]
        return torch.optim.AdamW(groups, weight_decay=0)

    def forward(self, batch: Sequence[Any]) -> Tensor:
        waveform, lengths, *rest = batch
        # cuDNN differentiates a recurrent layer only in training mode, which the model is not in.
        with torch.backends.cudnn.flags(enabled=False):
            return self.loss(self.model, self.front(waveform, lengths), *rest)

    def training_step(self, batch: Sequence[Any]) -> Tensor:
        loss = self(batch)
        self.log("loss", loss, prog_bar=True, batch_size=len(batch[0]))
        # DDP wants a gradient for every parameter, also for one that this front end never reads.
        return loss + sum(0 * p.flatten()[0] for group in self.groups for p in group["params"])

    def on_train_batch_end(self, *_: Any) -> None:
        adjustments.keep_within_limits(self.front)

    def validation_step(self, batch: Sequence[Any]) -> None:
        self.held_out.append(self(batch))
        self.log(
            "val_loss", self.held_out[-1], prog_bar=True, batch_size=len(batch[0]), sync_dist=True
        )

    def on_validation_epoch_end(self) -> None:
        loss, self.held_out = (
            float(self.trainer.strategy.reduce(torch.stack(self.held_out).mean())),
            [],
        )
        if self.best is None or loss < self.best[0]:
            moving = self.front.named_parameters()
            self.best = loss, {name: p.detach().clone() for name, p in moving if p.requires_grad}

    def on_fit_end(self) -> None:
        if self.best is not None:
            self.front.load_state_dict(self.best[1], strict=False)
        adjustments.settle(self.front)
