"""Models by their name on the Hugging Face hub, or from a folder. No remote code is ever run."""

from pathlib import Path
from typing import Any

import torch


def transformers() -> Any:
    try:
        import transformers
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "other people's models need this package's huggingface extra, "
            "or pip install transformers"
        ) from error
    return transformers


def load(kind: str, name: str | Path, **options: Any) -> Any:
    """What transformers' class of this ``kind`` loads, or one line that says why it cannot."""
    loader = getattr(transformers(), kind)
    try:
        # A weight that the file lacks is drawn at random, and a job resumes only with the same.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return loader.from_pretrained(str(name), trust_remote_code=False, **options)
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0][:300]
        raise ValueError(f"{name}: transformers' {kind} cannot load it ({cause})") from error


def name_of(model: Any) -> str:
    """Where a model, or the name of one, finds its tokenizer and its feature extractor."""
    if isinstance(model, str | Path):
        return str(model)
    if not getattr(model, "name_or_path", ""):
        raise ValueError("give a model's name or folder, or a model that was loaded from one")
    return model.name_or_path


def is_whisper(model: Any) -> bool:
    config = load("AutoConfig", model) if isinstance(model, str | Path) else model.config
    return config.model_type == "whisper"


def own_extractor(name: str) -> Any:
    """The model's own feature extractor, also where one of ours has been saved in its place."""
    library = transformers()
    try:
        settings, _ = library.FeatureExtractionMixin.get_feature_extractor_dict(name)
    except (OSError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:300]
        raise ValueError(f"{name}: no feature extractor can be loaded ({cause})") from error
    if ours := settings.pop("torch_pitchasr", None):
        if not hasattr(kind := getattr(library, str(ours.get("replaces")), None), "from_dict"):
            raise ValueError(f"{name}: transformers has no {ours.get('replaces')}")
        return kind.from_dict(settings)  # type: ignore[union-attr]
    return load("AutoFeatureExtractor", name)
