"""Our front ends as feature extractors of transformers, in place of a model's own.

Once this module has been imported, ``AutoFeatureExtractor`` and ``pipeline`` load saved ones too.
"""

import base64
import copy
import functools
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.utils.data import get_worker_info

from torch_pitchasr.data.shards import choose_device
from torch_pitchasr.denoisers import as_enhancer, as_frontend, enhancer_for_waveform_models
from torch_pitchasr.dsp.blocks import pieces
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.features.whisper import WhisperSpectrum, silence_level
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.io.modules import as_module, check_restorable, description_of, restored
from torch_pitchasr.io.weights import BUILD_ERRORS
from torch_pitchasr.pretrained.loading import name_of, own_extractor, transformers

__all__ = ["feature_extractor"]

FORMAT_VERSION = 1
_KEY = "torch_pitchasr"
_library = transformers()


def feature_extractor(
    name: Any,
    front: Frontend | Enhancer | str | Path | None = None,
    *,
    device: str | torch.device | None = None,
    **settings: Any,
) -> Any:
    """The model's own feature extractor, with the noise taken off first.

    Args:
        name: A model's name on the hub, its folder, or the model itself.
        front: A front end or an enhancer, or its file. The default is the one that was saved with
            the model, or else the best that we have for its family.
        device: By default that of a model which is given, and otherwise a GPU if there is one.
        settings: Those of the default front end, such as ``strength``.
    """
    own = own_extractor(name_of(name))
    saved = _library.FeatureExtractionMixin.get_feature_extractor_dict(name_of(name))[0].get(_KEY)
    if settings and (front is not None or saved):
        raise ValueError(f"set {', '.join(settings)} on the front end that is given or saved")
    extractor = _in_place_of(own.__class__).from_dict(
        own.to_dict() | {_KEY: None if front else saved}
    )
    if front is not None or settings:
        extractor.front = as_module(front) if front else default_front(own, **settings)
    extractor.device = device
    if isinstance(name, nn.Module) and device is None:
        extractor._model = weakref.ref(name)
    return extractor


def default_front(extractor: Any, **settings: Any) -> Frontend | Enhancer:
    if isinstance(extractor, _library.WhisperFeatureExtractor):
        return frontend(
            "whisper", extractor.sampling_rate, n_mels=extractor.feature_size, **settings
        )
    return enhancer_for_waveform_models(extractor.sampling_rate, **settings)


def fitting(front: Any, extractor: Any) -> Frontend | Enhancer:
    """``front`` in the form that the extractor's model takes, or an error that says why not."""
    if getattr(front, "sample_rate", None) != extractor.sampling_rate:
        raise ValueError(f"the model needs a front end or enhancer at {extractor.sampling_rate} Hz")
    if not isinstance(extractor, _library.WhisperFeatureExtractor):
        return as_enhancer(front)
    front = as_frontend(front, "whisper", n_mels=extractor.feature_size)
    is_whispers = isinstance(getattr(front, "spectrum", None), WhisperSpectrum)
    if not is_whispers or front.n_features != extractor.feature_size:
        raise ValueError(
            f"Whisper would hear nothing in these {front.name} features; "
            f'it takes pa.frontend("whisper", n_mels={extractor.feature_size})'
        )
    return front


class _WithFront:
    """It comes before one of transformers' extractors among the bases of a class."""

    replaces: Any
    sampling_rate: int

    def __init__(self, **settings: Any) -> None:
        saved = settings.pop(_KEY, None)
        super().__init__(**settings)
        self.front = _restored(saved) if saved else default_front(self)
        self.device: str | torch.device | None = None
        self._model: Any = None

    @property
    def front(self) -> Any:
        return self._front

    @front.setter
    def front(self, module: Any) -> None:
        self._front = fitting(module, self)

    def to(self, device: str | torch.device) -> Any:
        self.device = device
        return self

    def _placed(self, asked: str | None = None) -> torch.device:
        """A process that loads data cannot share its parent's GPU."""
        model = self._model and self._model()
        chosen = asked or self.device or ("auto" if model is None else model.device)
        device = torch.device("cpu") if get_worker_info() else choose_device(chosen)
        self._front.to(device)
        return device

    def _own_settings(self) -> dict[str, Any]:
        plain = self.replaces.__new__(self.replaces)
        ours = "_front", "_model", "device"
        vars(plain).update({name: v for name, v in vars(self).items() if name not in ours})
        return plain.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """A processor saves just this, so it holds the weights that are not the packaged ones."""
        check_restorable(self._front)
        described = description_of(self._front)
        packaged = restored(described).state_dict()
        state = {name: t.cpu().contiguous() for name, t in self._front.state_dict().items()}
        changed = {
            name: t.clone() for name, t in state.items() if not t.equal(packaged[name].to(t))
        }
        saved = {"format_version": FORMAT_VERSION, "replaces": self.replaces.__name__}
        saved |= {
            "front": described,
            "weights": base64.b64encode(safetensors.torch.save(changed)).decode(),
        }
        return self._own_settings() | {"feature_extractor_type": type(self).__name__, _KEY: saved}

    def __repr__(self) -> str:
        return f"<{self.replaces.__name__} behind {self._front.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (self.replaces,), vars(self) | {"_model": None}


def _blank(replaces: Any) -> Any:
    return object.__new__(_in_place_of(replaces))


def _restored(saved: dict[str, Any]) -> Any:
    if saved.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"the saved front end has format version {saved.get('format_version')}, but this "
            f"release reads {FORMAT_VERSION}; upgrade torch_pitchasr"
        )
    try:
        module = restored(copy.deepcopy(saved["front"]))
        changed = safetensors.torch.load(base64.b64decode(saved["weights"]))
        module.load_state_dict(module.state_dict() | changed)
    except (*BUILD_ERRORS, safetensors.SafetensorError) as error:
        raise ValueError(f"the saved feature extractor's front end is damaged ({error})") from error
    return module.eval()


class _OfWaveforms(_WithFront):
    @torch.no_grad()
    def __call__(self, raw_speech: Any, *arguments: Any, **options: Any) -> Any:
        is_batch = len(raw_speech) > 0 and np.ndim(raw_speech[0]) > 0
        items = [torch.as_tensor(x).float() for x in (raw_speech if is_batch else [raw_speech])]
        if any(item.dim() != 1 for item in items):
            raise ValueError("each recording is one channel, (samples,)")
        waveform, lengths = pad_batch([*items, torch.zeros(self._front.framing.frame_length)])
        made = self._front(waveform[:-1].to(self._placed()), lengths[:-1]).cpu().numpy()
        clean = [own[: len(item)] for own, item in zip(made, items, strict=True)]
        return super().__call__(clean if is_batch else clean[0], *arguments, **options)  # type: ignore[misc]


class _OfWhisper(_WithFront):
    def __call__(self, *arguments: Any, device: str | None = None, **options: Any) -> Any:
        return super().__call__(*arguments, device=self._placed(device), **options)  # type: ignore[misc]

    @torch.no_grad()
    def _torch_extract_fbank_features(self, waveform: np.ndarray, device: Any) -> np.ndarray:
        """The audio comes padded to 30 s or to the longest. Only what sounds is denoised."""
        samples, framing = torch.from_numpy(np.atleast_2d(waveform)).float(), self._front.framing
        samples = samples + self.dither * torch.randn_like(samples) if self.dither else samples  # type: ignore[attr-defined]
        sounding = [np.trim_zeros(row, "b").size for row in samples.numpy()]
        lengths = (torch.tensor(sounding) + 2 * framing.frame_length).clamp_max(samples.shape[1])
        made, frames = self._log_mels(samples[:, : lengths.max()].to(device), lengths)
        silence = silence_level(made, frames)
        features = silence.repeat(1, samples.shape[1] // framing.hop_length, made.shape[2])
        for row, own, count in zip(features, made.maximum(silence), frames.tolist(), strict=True):
            row[:count] = own[:count]
        return features.mT.contiguous().cpu().numpy()

    def _log_mels(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """A block's floor is under the whole recording's, which can then be applied."""
        front = self._front
        if next(pieces(samples[0], front.framing)).stop is None:
            return front(samples, lengths)[:2]
        blocks = (pieces(own[:n], front.framing) for own, n in zip(samples, lengths, strict=True))
        return pad_batch(
            [torch.cat([front(x).features[0, a:b] for x, a, b in own]) for own in blocks]
        )


@functools.cache
def _in_place_of(replaces: Any) -> Any:
    is_whisper = issubclass(replaces, _library.WhisperFeatureExtractor)
    name, ours = f"Pitchasr{replaces.__name__}", _OfWhisper if is_whisper else _OfWaveforms
    kind = type(name, (ours, replaces), {"replaces": replaces, "__module__": __name__})
    # transformers finds a saved extractor's class among those that are registered for any model.
    config = type(f"{name}Config", (_library.PretrainedConfig,), {"__module__": __name__})
    _library.AutoFeatureExtractor.register(config, kind)
    return kind


_in_place_of(_library.WhisperFeatureExtractor)
_in_place_of(_library.Wav2Vec2FeatureExtractor)
