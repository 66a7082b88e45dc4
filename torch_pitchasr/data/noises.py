"""Recordings of noise, by name."""

from collections import Counter
from pathlib import Path

from torch import Tensor

from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.io.folders import audio_files


def load_noises(path: str | Path, sample_rate: int = 8000) -> dict[str, Tensor]:
    """One recording, or each one under a folder, by name."""
    path = Path(path)
    files = audio_files(path) if path.is_dir() else [path]
    if not files:
        raise FileNotFoundError(f"{path}: no audio files here; any recordings of noise will do")
    stems = Counter(file.stem for file in files)
    noises = {}
    for file in files:
        noise = load_audio(file, sample_rate)[0][0]
        if not noise.any():
            raise ValueError(f"{file}: the noise is digital silence")
        noises[file.stem if stems[file.stem] == 1 else str(file.relative_to(path))] = noise
    return noises
