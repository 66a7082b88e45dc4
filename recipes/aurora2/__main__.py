"""Aurora-2 with clean training and the papers' topology, for those who own the corpus.

The corpus is licensed by ELRA. This recipe is tested on a miniature tree, and has not been run on
the corpus itself.
"""

import argparse
import re
import sys
from pathlib import Path

import torch_pitchasr as pa
from recipes.digits import DIGITS
from torch_pitchasr.data import clip_batches, pad_batch
from torch_pitchasr.evaluation import Condition, Results, markdown_table, score

RAW = pa.RawFormat(8000, "big")
WORDS = dict(zip("Z123456789O", DIGITS, strict=True))
SNRS = (None, 20.0, 15.0, 10.0, 5.0, 0.0, -5.0)


def folder(parent: Path, name: str) -> Path:
    """Copies of the discs differ in case."""
    found = next((path for path in parent.iterdir() if path.name.lower() == name), None)
    if found is None:
        raise FileNotFoundError(
            f"{parent} has no {name}; expected train/clean, testa, testb, testc"
        )
    return found


def read(directory: Path) -> list[pa.Clip]:
    """``FAK_1Z3A.08`` is the speaker FAK saying "one zero three", in take A."""
    clips = []
    for path in sorted(directory.glob("*.08")):
        if (name := re.fullmatch(r"([A-Z]+)_([1-9ZO]+)[AB]", path.stem.upper())) is None:
            raise ValueError(f"{path}: the name holds no transcript")
        words = tuple(WORDS[letter] for letter in name[2])
        clips.append(pa.Clip(path.stem, pa.load_audio(path, raw=RAW)[0][0], words, name[1]))
    return clips


def condition(name: str) -> Condition | None:
    """Folders are called ``clean2`` or ``N2_SNR-5``."""
    if noisy := re.fullmatch(r"(n\d)_snr(-?\d+)", name.lower()):
        return Condition(noisy[1], float(noisy[2]))
    return Condition() if re.fullmatch(r"clean\d", name.lower()) else None


def score_set(recognizer: pa.Recognizer, root: Path) -> Results:
    return score(
        (found, clips, recognizer.transcribe(*pad_batch([clip.waveform for clip in clips])))
        for directory in sorted(root.iterdir())
        if (found := condition(directory.name)) is not None
        for clips in clip_batches(read(directory), RAW.sample_rate, 60)
    )


def run(corpus: Path, frontend: str, out: Path, device: str = "cpu") -> str:
    model = out / f"{frontend}.safetensors"
    if not model.exists():
        clips = read(folder(folder(corpus, "train"), "clean"))
        checkpoints = out / f"{frontend}-checkpoints"
        pa.train(
            clips,
            pa.frontend(frontend),
            states=16,
            augment=False,
            device=device,
            checkpoint_dir=checkpoints,
        ).save(model)
    recognizer, rows = pa.Recognizer.load(model).to(device), []
    for name in "abc":
        results = score_set(recognizer, folder(corpus, f"test{name}"))
        results.save(out / f"{frontend}-{name}.json")
        by_snr = [
            f"{results.accuracy([snr]).value:.2f}" if snr in (None, *results.snrs) else ""
            for snr in SNRS
        ]
        rows.append([name.upper(), *by_snr, str(results.accuracy())])
    return markdown_table(
        [frontend, "clean", *(f"{snr:g}" for snr in SNRS[1:]), "mean 20..0"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="the folder with train, testa, testb and testc")
    parser.add_argument(
        "--frontend", nargs="+", default=["mfcc", "md-tunnel"], choices=pa.list_frontends()
    )
    parser.add_argument("--out", type=Path, default=Path("runs/aurora2"))
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    try:
        for frontend in options.frontend:
            print(run(options.corpus, frontend, options.out, options.device))
    except (OSError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
