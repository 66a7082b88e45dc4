"""Any front end as a lhotse feature extractor. lhotse is needed only to import this module."""

import functools
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from lhotse.features.base import FeatureExtractor, register_extractor
from lhotse.utils import EPSILON, LOG_EPSILON, compute_num_frames
from torch import Tensor

from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.kaldi import KaldiSpectrum
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.features.pitch import PitchFeatures
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.frontends.copies import check_same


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


# lhotse mixes stored features knowing only their type's name, so each layout has its own. With it
# is the number of channels that follow the log energies, or None where there are no such energies.
_LAYOUTS = {"torch-pitchasr": 3, "torch-pitchasr-energies": 0, "torch-pitchasr-other": None}


def _type_name(front: Frontend) -> str:
    steps = [type(step) for step in front.steps]
    plain = isinstance(front.spectrum, KaldiSpectrum) and len(front.features) == 1
    if plain and not front.append_mask and steps in ([], [PitchFeatures]):
        return "torch-pitchasr" if steps else "torch-pitchasr-energies"
    return "torch-pitchasr-other"


def _is_padding(features: np.ndarray) -> np.ndarray:
    return (features <= LOG_EPSILON + 1e-3).all(-1, keepdims=True)


@register_extractor
class PitchasrExtractor(FeatureExtractor):
    """Audio is resampled to the front end's rate, and framed as lhotse counts frames."""

    name = "torch-pitchasr"
    config_type = PitchasrConfig

    def __init__(self, config: PitchasrConfig | None = None) -> None:
        super().__init__(config)
        if config is not None:
            self.name = _type_name(self.frontend)

    @functools.cached_property
    def frontend(self) -> Frontend:
        return frontend(self.config.frontend, **self.config.settings).to(self.config.device)

    @classmethod
    def wrap(cls, front: Frontend) -> "PitchasrExtractor":
        """An extractor that runs this very module, with whatever it has learned."""
        extractor = cls()
        extractor.frontend, extractor.name = front, _type_name(front)
        extractor.config = extractor._described(str(next(front.buffers(), torch.empty(0)).device))
        return extractor

    def _described(self, device: str) -> PitchasrConfig:
        settings = self.frontend.describe()
        return PitchasrConfig(settings.pop("name"), settings, device)

    def to_dict(self) -> dict[str, Any]:
        try:
            check_same(self.frontend, frontend(**self.frontend.describe()))
        except ValueError as error:
            raise ValueError(
                f"a configuration cannot restore this front end, since {error}; write it with "
                "pa.save or save its state_dict, and wrap it again"
            ) from error
        return self._described(self.device).to_dict() | {"feature_type": self.name}

    def to_yaml(self, path: Any) -> None:
        self.to_dict()  # Refuses before the file is touched.
        super().to_yaml(path)

    @property
    def device(self) -> str:
        return self.config.device

    @property
    def frame_shift(self) -> float:
        return self.frontend.framing.hop_length / self.frontend.sample_rate

    def feature_dim(self, sampling_rate: int) -> int:
        return self.frontend.n_features

    def extract(self, samples: np.ndarray | Tensor, sampling_rate: int) -> np.ndarray | Tensor:
        return self.extract_batch([samples], sampling_rate)[0]

    @torch.no_grad()
    def extract_batch(self, samples: Any, sampling_rate: int, lengths: Any = None) -> Any:
        """In one call of the front end. No item's features depend on the others, or on padding."""
        listed = isinstance(samples, list | tuple)
        items = list(samples) if listed or samples.ndim > 1 else [samples]
        if lengths is not None:
            items = [item[..., : int(n)] for item, n in zip(items, lengths, strict=True)]
        rows = [self._mirrored(item, sampling_rate) for item in items]
        out = self.frontend(*pad_batch(rows))
        as_arrays = not isinstance(items[0], Tensor)
        features = out.features.cpu().numpy() if as_arrays else out.features
        found = [item[:n] for item, n in zip(features, out.lengths.tolist(), strict=True)]
        if len(found) == 1:
            return found if listed or lengths is not None else found[0]
        return features if len({len(item) for item in found}) == 1 else found

    def _mirrored(self, samples: np.ndarray | Tensor, sampling_rate: int) -> Tensor:
        """lhotse has a frame for each hop, centred on it, so the ends are mirrored."""
        audio, framing = as_float(torch.as_tensor(samples)).to(self.device), self.frontend.framing
        if framing.center:
            raise ValueError(
                "lhotse centres the frames itself, so build the front end without center"
            )
        mono = resample(
            audio.reshape(-1, audio.shape[-1]).mean(0), sampling_rate, framing.sample_rate
        )
        frames = compute_num_frames(
            audio.shape[-1] / sampling_rate, self.frame_shift, sampling_rate
        )
        index = torch.arange(int(framing.span(torch.tensor(max(1, frames)))), device=mono.device)
        index = (index - (framing.frame_length - framing.hop_length) // 2) % (2 * len(mono))
        return mono[torch.minimum(index, 2 * len(mono) - 1 - index)]

    def _energies(self, features: np.ndarray) -> np.ndarray:
        return features[..., : features.shape[-1] - (_LAYOUTS[self.name] or 0)]

    def compute_energy(self, features: np.ndarray) -> float:
        if _LAYOUTS[self.name] is None:
            return 1.0
        return float(np.exp(self._energies(features), dtype=float).sum()) + EPSILON

    def scale(self, features: np.ndarray, energy_scaling_factor: float) -> np.ndarray:
        scaled = features.copy()
        if _LAYOUTS[self.name] is not None:
            self._energies(scaled)[:] += np.log(max(energy_scaling_factor, EPSILON))
        return scaled

    def mix(
        self, features_a: np.ndarray, features_b: np.ndarray, energy_scaling_factor_b: float
    ) -> np.ndarray:
        """Energies add, and each frame has the pitch of its louder part. Others can only adjoin."""
        absent_a, absent_b = _is_padding(features_a), _is_padding(features_b)
        if _LAYOUTS[self.name] is None:
            if (~absent_a & ~absent_b).any():
                raise ValueError(
                    "these features are not energies, so they cannot be added; "
                    "mix the cuts before computing them"
                )
            return np.where(
                absent_a,
                np.maximum(features_b, np.where(absent_b, LOG_EPSILON, -np.inf)),
                features_a,
            ).astype(features_a.dtype)
        features_b = self.scale(features_b, energy_scaling_factor_b)
        a, b = self._energies(features_a), self._energies(features_b)
        louder = np.logaddexp.reduce(a, -1, keepdims=True) >= np.logaddexp.reduce(
            b, -1, keepdims=True
        )
        mixed = np.where(absent_b | (louder & ~absent_a), features_a, features_b) * ~(
            absent_a & absent_b
        )
        self._energies(mixed)[:] = np.logaddexp(a, b).clip(LOG_EPSILON)
        return mixed


@register_extractor
class _EnergyExtractor(PitchasrExtractor):
    name = "torch-pitchasr-energies"


@register_extractor
class _OtherExtractor(PitchasrExtractor):
    name = "torch-pitchasr-other"
