"""Tuning a front end or the enhancer for a model that stays as it is."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.submodule import evaluating
from torch_pitchasr.training import adjustments

Batch = Sequence[Any] | Mapping[str, Any]


class FrontendTuning(lightning.LightningModule):
    """Lowers ``loss(model, front(waveform, lengths), *rest)`` by moving only ``front``, in place.

    A batch is ``(waveform, lengths, *rest)``, or a dict with ``waveform`` and perhaps ``lengths``,
    whose other entries ``loss`` gets as keywords. ``model`` is left as it was, and is not in the
    checkpoints. The thresholds, slopes and strength become parameters, each with a step of its
    natural size times ``learning_rate``. With validation batches, the front end is left as it was
    when their loss was least, which may be at the start.

    Args:
        per_channel: Give each channel, or band of the enhancer, its own threshold and slope.
        networks: Also adapt the network behind the mask or the gain.
    """

    model: nn.Module
    loss: Callable[..., Tensor]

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
        self.save_hyperparameters("learning_rate", "per_channel", "networks", logger=False)
        self.front = front
        self.__dict__.update(model=model, loss=loss)  # As parts of this, they would be saved too.
        self.learning_rate, self.networks = learning_rate, networks
        adjustments.open_settings(front, per_channel, with_channel=True)
        if not adjustments.setting_groups(front) and not networks:
            raise ValueError("this front end has no setting to tune")
        self.held_out: list[Tensor] = []
        self.best: tuple[float, dict[str, Tensor]] | None = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for part in self._users_modules():
            part._apply(fn)
        return super()._apply(fn, recurse)

    def _users_modules(self) -> list[nn.Module]:
        return [part for part in (self.model, self.loss) if isinstance(part, nn.Module)]

    def setup(self, stage: str) -> None:
        self.devices = [
            next((p.device for p in m.parameters()), None) for m in self._users_modules()
        ]
        if stage == "fit":
            adapted = adjustments.adaptation_groups(self.front) if self.networks else []
            self.groups, self.best = adjustments.setting_groups(self.front) + adapted, None
            self.trainer.num_sanity_val_steps = math.inf  # The start is judged too.

    def teardown(self, stage: str) -> None:
        for part, device in zip(self._users_modules(), self.devices, strict=True):
            part.to(device)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self.best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {key: t for key, t in checkpoint["state_dict"].items() if key.startswith("front.")}
        checkpoint["state_dict"] = adjustments.state_for(self, state)
        self.best = checkpoint.get("best")

    def configure_optimizers(self) -> Any:
        groups = [group | {"lr": self.learning_rate * group["lr"]} for group in self.groups]
        return torch.optim.AdamW(groups, weight_decay=0)

    def forward(self, batch: Batch) -> Tensor:
        waveform, lengths, rest, named = _unpacked(batch)
        # cuDNN differentiates a recurrent layer only in training mode, which the model is not in.
        with _frozen(self.model), torch.backends.cudnn.flags(enabled=False):
            return self.loss(self.model, self.front(waveform, lengths), *rest, **named)

    def training_step(self, batch: Batch) -> Tensor:
        loss = self(batch)
        self.log("loss", loss, prog_bar=True, batch_size=len(_unpacked(batch)[0]))
        # DDP wants a gradient for every parameter, also for one that this front end never reads.
        return loss + sum(0 * p.flatten()[0] for group in self.groups for p in group["params"])

    def on_train_batch_end(self, *_: Any) -> None:
        adjustments.keep_within_limits(self.front)

    def validation_step(self, batch: Batch) -> None:
        loss, size = self(batch), len(_unpacked(batch)[0])
        self.held_out.append(loss)
        self.log("val_loss", loss, prog_bar=True, batch_size=size, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        loss = float(self.trainer.strategy.reduce(torch.stack(self.held_out).mean()))
        self.held_out = []
        if self.best is None or loss < self.best[0]:
            moving = self.front.named_parameters()
            self.best = loss, {name: p.detach().clone() for name, p in moving if p.requires_grad}

    def on_fit_end(self) -> None:
        if self.best is not None:
            self.front.load_state_dict(self.best[1], strict=False)
        adjustments.settle(self.front)


def _unpacked(batch: Batch) -> tuple[Tensor, Tensor | None, Sequence[Any], dict[str, Any]]:
    if not isinstance(batch, Mapping):
        return batch[0], batch[1], batch[2:], {}
    if "waveform" not in batch:
        raise ValueError(f"a batch needs a 'waveform', and has only {', '.join(map(repr, batch))}")
    named = {name: value for name, value in batch.items() if name not in ("waveform", "lengths")}
    return batch["waveform"], batch.get("lengths"), (), named


@contextmanager
def _frozen(model: nn.Module) -> Iterator[None]:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    try:
        with evaluating(model.requires_grad_(False)):
            yield
    finally:
        for parameter in trained:
            parameter.requires_grad_(True)
