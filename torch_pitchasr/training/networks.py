"""What the trainings of the packaged networks share: the optimiser, and a dev score."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.training.trainer import Resumable


class Muon(torch.optim.AdamW):
    """Orthogonalised momentum for the ``matrices``, and AdamW for the ``others``.

    torch's own Muon works in bfloat16, which most CPUs only emulate.
    """

    def __init__(
        self, matrices: Iterable[Tensor], others: Iterable[Tensor], rate: float, decay: float
    ) -> None:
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
            update = _orthogonalized(matrix.grad.lerp(momentum.lerp_(matrix.grad, 0.05), 0.95))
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


class NetworkTraining(Resumable):
    """Trains ``network`` on ``loss(batch)`` for ``steps``, and prints ``dev()`` after each epoch.

    The learning rate holds for the first half, and then falls in a line to zero.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Any], Mapping[str, Tensor]],
        dev: Callable[[], Mapping[str, float]],
        steps: int,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.05,
    ) -> None:
        super().__init__(f"{learning_rate} {weight_decay}")
        self.network = network.requires_grad_(True)
        self.loss, self.dev = loss, dev
        self.steps, self.learning_rate, self.weight_decay = steps, learning_rate, weight_decay
        self.losses: dict[str, list[float]] = {}

    def configure_optimizers(self) -> Any:
        layers = [m for m in self.network.modules() if isinstance(m, nn.Linear | nn.LSTM)]
        matrices = [p for layer in layers for p in layer.parameters() if p.dim() == 2]
        others = [p for p in self.network.parameters() if not any(p is w for w in matrices)]
        optimizer = Muon(matrices, others, self.learning_rate, self.weight_decay)
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 50, 1, 2 * (1 - step / self.steps))
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def training_step(self, batch: Any) -> Tensor:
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
