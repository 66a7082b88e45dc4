"""What the trainings of the packaged networks share: the optimiser, and a dev score."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.context import ContextNetwork
from torch_pitchasr.training.trainer import Resumable


class Muon(torch.optim.AdamW):
    """Orthogonalised momentum for the ``matrices``, and AdamW for the ``others``.

    torch's own Muon always works in bfloat16, which many CPUs only emulate.
    """

    def __init__(
        self,
        matrices: Iterable[Tensor],
        others: Iterable[Tensor],
        rate: float,
        decay: float,
        dtype: torch.dtype,
    ) -> None:
        self.dtype = dtype
        groups = [{"params": matrices, "weight_decay": decay}, {"params": others}]
        super().__init__(groups, rate, betas=(0.9, 0.99), weight_decay=0)  # type: ignore[arg-type]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure and closure()
        group = self.param_groups[0]
        for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
            state = self.state[matrix]
            state.setdefault("step", torch.zeros(()))  # AdamW looks for it when resuming.
            momentum = state.setdefault("momentum", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.05), 0.95)
            update = _orthogonalized(ahead.to(self.dtype))
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            matrix.sub_(update, alpha=0.2 * max(matrix.shape) ** 0.5 * group["lr"])
            matrix.grad = None
        super().step()
        return loss


def _orthogonalized(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps that bring all singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(
            gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445
        )
    return matrix


def _autocast(forward: Callable[..., Tensor], inputs: Tensor, *others: Any) -> Tensor:
    with torch.autocast(inputs.device.type, torch.bfloat16):
        return forward(inputs, *others).float()


@contextmanager
def _bodies_in_bfloat16(network: nn.Module) -> Iterator[None]:
    """Only those: the spectra around them, and the losses, need all their digits."""
    bodies: list[Any] = [each for each in network.modules() if isinstance(each, ContextNetwork)]
    for body in bodies:
        body.forward = partial(_autocast, body.forward)
    try:
        yield
    finally:
        for body in bodies:
            del body.forward


class NetworkTraining(Resumable):
    """Trains ``network`` on ``loss(batch)`` for ``steps``, and prints ``dev()`` after each epoch.

    The learning rate holds for the first half, and then falls in a line to zero. With
    ``bfloat16``, the products of the optimiser and of each ``ContextNetwork`` are in that type,
    while the weights, the losses and ``dev`` stay in float32.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Any], Mapping[str, Tensor]],
        dev: Callable[[], Mapping[str, float]],
        steps: int,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.05,
        bfloat16: bool = False,
    ) -> None:
        super().__init__(f"{learning_rate} {weight_decay}")
        self.network = network.requires_grad_(True)
        self.loss, self.dev, self.in_bfloat16 = loss, dev, bfloat16
        self.steps, self.learning_rate, self.weight_decay = steps, learning_rate, weight_decay
        self.losses: dict[str, list[float]] = {}

    def configure_optimizers(self) -> Any:
        layers = [m for m in self.network.modules() if isinstance(m, nn.Linear | nn.LSTM)]
        matrices = [p for layer in layers for p in layer.parameters() if p.dim() == 2]
        others = [p for p in self.network.parameters() if not any(p is w for w in matrices)]
        dtype = torch.bfloat16 if self.in_bfloat16 else torch.float32
        optimizer = Muon(matrices, others, self.learning_rate, self.weight_decay, dtype)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 50, 1, 2 * (1 - step / self.steps))
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def training_step(self, batch: Any) -> Tensor:
        with _bodies_in_bfloat16(self.network) if self.in_bfloat16 else nullcontext():
            losses = self.loss(batch)
        for name, value in losses.items():
            self.losses.setdefault(name, []).append(value.item())
        return torch.stack(list(losses.values())).sum()

    def on_train_epoch_end(self) -> None:
        figures = {name: sum(values) / len(values) for name, values in self.losses.items()}
        self.losses.clear()
        self.network.eval()
        with torch.no_grad():
            figures |= {f"dev {name}": value for name, value in self.dev().items()}
        self.network.train()
        report = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
        print(f"{time.strftime('%X')} step {self.global_step}: {report}", file=sys.stderr)
