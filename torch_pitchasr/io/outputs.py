"""What is checked of an output's name before a job starts."""

from collections.abc import Collection, Iterable
from pathlib import Path

from torch_pitchasr.io.audio import AUDIO_SUFFIXES, RAW_SUFFIXES

JOURNAL = ".progress"
"""Where in its output folder a job records what it has finished."""
_OF_ARRAYS = ".npy .npz .pt .pth .pkl .h5 .hdf5 .mat .ark .scp .htk .mfc .safetensors .onnx"
_OF_TABLES = ".csv .tsv .txt .json .jsonl .xml .yaml .xls .xlsx .parquet .arrow .feather"
_OF_LABELS = ".ctm .mlf .lab .textgrid .pitchtier .eaf .rttm .stm .trn .srt .vtt .ass"
_OF_OTHERS = ".png .jpg .svg .pdf .html .docx .zip .tar .tgz .gz .avi"
FORMAT_SUFFIXES = frozenset(
    " ".join([_OF_ARRAYS, _OF_TABLES, _OF_LABELS, _OF_OTHERS]).split()
).union(AUDIO_SUFFIXES, RAW_SUFFIXES)
"""Those by which people ask for a format. A folder may well be called ``run.2`` or ``lr0.1``."""


def check_suffix(out: Path, written: Collection[str], or_folder: bool = True) -> None:
    """Refuse a name that asks for a format which is not among those ``written``."""
    suffix = out.suffix.lower()
    if suffix in FORMAT_SUFFIXES and suffix not in written and not out.is_dir():
        choices = [*written, *["a folder"] * or_folder]
        if suffix == ".parquet":
            raise ValueError(
                f"{out}: this job does not write {suffix} as one file; --format parquet, where a "
                "job has it, writes a folder of shards"
            )
        raise ValueError(f"{out}: this job does not write {suffix}; it writes {', '.join(choices)}")


def check_spared(out: Path, inputs: Iterable[Path]) -> None:
    """Refuse to replace an input, by whatever path or link it is reached."""
    if out.is_file() and (same := next((p for p in inputs if _is_same(out, p)), None)):
        raise ValueError(f"{out}: the output would replace the input {same}")


def _is_same(out: Path, other: Path) -> bool:
    try:
        return out.samefile(other)
    except (OSError, ValueError):
        return False  # Reading it will say why.
