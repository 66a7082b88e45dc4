"""Any front end as a lhotse feature extractor. lhotse is needed only to import this module."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.utils import compute_num_frames
from torch import Tensor

from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.frontends import Frontend, frontend


@dataclass
class PitchasrConfig:
    frontend: str = "fbank-pitch"
    settings: dict[str, Any] = field(default_factory=dict)
    device: str = "cpu"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "PitchasrConfig":
        return PitchasrConfig(**data)


@register_extractor
class PitchasrExtractor(FeatureExtractor):
    """Audio is resampled to the front end's rate, and framed as lhotse counts frames."""

    name = "torch-pitchasr"
    config_type = PitchasrConfig

    def __init__(self, config: PitchasrConfig | None = None) -> None:
        super().__init__(config)
        self.frontend = frontend(self.config.frontend, **self.config.settings).to(
            self.config.device
        )

    @classmethod
    def wrap(cls, front: Frontend) -> "PitchasrExtractor":
        """An extractor that runs this very module, with whatever it has learned."""
        settings = front.describe()
        extractor = cls(
            PitchasrConfig(settings.pop("name"), settings, str(next(front.buffers()).device))
        )
        extractor.frontend = front
        return extractor

    @property
    def device(self) -> str:
        return self.config.device

    @property
    def frame_shift(self) -> float:
        return self.frontend.framing.hop_length / self.frontend.sample_rate

    def feature_dim(self, sampling_rate: int) -> int:
        return self.frontend.n_features

    @torch.no_grad()
    def extract(self, samples: np.ndarray | Tensor, sampling_rate: int) -> np.ndarray | Tensor:
        audio = as_float(torch.as_tensor(samples)).to(self.device)
        mono = resample(
            audio.reshape(-1, audio.shape[-1]).mean(0, True),
            sampling_rate,
            self.frontend.sample_rate,
        )
        # lhotse has a frame for each hop, centred on it, so the ends are mirrored as Kaldi does.
        framing, size = self.frontend.framing, mono.shape[1]
        frames = max(
            1, compute_num_frames(audio.shape[-1] / sampling_rate, self.frame_shift, sampling_rate)
        )
        span = (frames - 1) * framing.hop_length + framing.frame_length
        index = (
            torch.arange(span, device=mono.device)
            - (framing.frame_length - framing.hop_length) // 2
        ) % (2 * size)
        features = self.frontend(mono[:, torch.minimum(index, 2 * size - 1 - index)]).features[0]
        return features if isinstance(samples, Tensor) else features.cpu().numpy()
