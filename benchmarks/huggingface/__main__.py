"""Whisper and wav2vec2 behind our front ends, beside GTCRN and DeepFilterNet3.

What each system gave is kept under --out, ours until its output changes.
"""

import torch
import transformers

from benchmarks.huggingface import alignment, errors, long_recordings, tuning
from benchmarks.huggingface.models import HELD_OUT, MODELS
from benchmarks.material import add_dev_option
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse, stage

PARTS = {
    module.__name__.rpartition(".")[2]: module.report
    for module in (errors, long_recordings, tuning, alignment)
}


def main() -> None:
    parser = arguments(__doc__, "huggingface", *FOLDERS, "rooms", "dns", "peers")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--systems", nargs="+", help="just these rows of the errors")
    parser.add_argument("--every", type=int, default=10, help="take one sentence in so many")
    add_dev_option(parser)
    options = parse(parser)
    if options.dev and HELD_OUT in options.models:
        parser.error(f"nothing may be chosen on {HELD_OUT}: name the others with --models")
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    for part in options.only:
        with stage(part):
            print(PARTS[part](options), flush=True)


if __name__ == "__main__":
    main()
