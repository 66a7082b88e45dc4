"""One way to set up Lightning: devices, progress, checkpoints and resuming."""

import logging
import math
import os
import random
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, RichProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader, Dataset

from torch_pitchasr.data.shards import rank, world_size


class Resumable(lightning.LightningModule):
    """A module that resumes only from a checkpoint of the same data and settings."""

    def __init__(self, fingerprint: str) -> None:
        super().__init__()
        self.fingerprint = fingerprint

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["fingerprint"] = self.fingerprint

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("fingerprint") != self.fingerprint:
            raise ValueError(
                f"{self.trainer.ckpt_path} was made with other data or settings; "
                "delete it or choose another checkpoint folder"
            )


def one_cycle(optimizer: torch.optim.Optimizer, steps: int) -> dict[str, Any]:
    """``optimizer`` with a short warm-up to its learning rates, and a cosine decay from them."""
    warm_up = max(1, steps // 20)

    def share(step: int) -> float:
        return min((step + 1) / warm_up, 0.51 + 0.49 * math.cos(math.pi * step / steps))

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


class SeededBatches(Dataset):
    """Batches made on demand, each from its own seed, so that a resumed run carries on."""

    def __init__(
        self, make: Callable[[random.Random], Any], count: int, module: lightning.LightningModule
    ) -> None:
        self.make = make
        self.count = count
        self.module = module

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Any:
        return self.make(random.Random(f"{self.module.current_epoch} {index} {rank()}"))


def fit(
    module: lightning.LightningModule,
    batches: Sequence[Any] | Dataset,
    epochs: int,
    device: str | torch.device = "cpu",
    checkpoint_dir: str | Path | None = None,
    progress: bool = False,
    held_out: Sequence[Any] | None = None,
    **options: Any,
) -> None:
    """Run ``epochs`` passes, saving after each and continuing from ``checkpoint_dir`` if possible.

    Under torchrun this is one of several DDP processes, and ``batches`` is its own share.
    """
    loader, judged = _loader(batches), None if held_out is None else _loader(held_out)
    callbacks: list[lightning.Callback] = []
    if progress:
        callbacks.append(RichProgressBar(console_kwargs={"file": sys.stderr}))
    last = None
    if checkpoint_dir is not None:
        callbacks.append(
            ModelCheckpoint(
                checkpoint_dir, "last", save_on_train_epoch_end=True, enable_version_counter=False
            )
        )
        last = Path(checkpoint_dir) / "last.ckpt"
    with _without_advice():
        trainer = lightning.Trainer(
            max_epochs=epochs,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=last is not None,
            enable_progress_bar=progress,
            enable_model_summary=False,
            use_distributed_sampler=False,
            **_placement(torch.device(device)),
            **options,
        )
        resume = last if last is not None and last.exists() else None
        try:
            trainer.fit(module, loader, judged, ckpt_path=resume, weights_only=True)
        except SIGTERMException:  # Which would end the process with a status of 0.
            sys.exit(128 + signal.SIGTERM)


def _loader(batches: Any) -> DataLoader:
    return DataLoader(batches, batch_size=None, collate_fn=lambda batch: batch)


def _placement(device: torch.device) -> dict[str, Any]:
    world = world_size()
    if world == 1:
        devices = 1 if device.index is None or device.type == "cpu" else [device.index]
        # Left to itself, Lightning would take a SLURM job's tasks for processes of ours.
        return {"accelerator": device.type, "devices": devices, "plugins": LightningEnvironment()}
    local = int(os.environ.get("LOCAL_WORLD_SIZE", world))
    return {
        "accelerator": device.type,
        "devices": local,
        "num_nodes": world // local,
        "strategy": "ddp",
        "plugins": TorchElasticEnvironment(),
    }


@contextmanager
def _without_advice() -> Iterator[None]:
    """Hide Lightning's banners and tips, which are about choices that users do not make here."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
