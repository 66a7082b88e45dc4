"""The packaged recognisers on speakers and microphones that they never heard, beside PocketSphinx.

PocketSphinx's results are kept under --out.
"""

import torch

from benchmarks.material import add_dev_option
from benchmarks.recognition import (
    coffee,
    commands,
    digits,
    grammars,
    long_recordings,
    refusals,
    wake_words,
)
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse, stage

PARTS = {
    "coffee": coffee.report,
    "near_misses": refusals.near_misses,
    "one_word_more": refusals.one_word_more,
    "long_recordings": long_recordings.report,
    "wake_words": wake_words.report,
    "commands": commands.report,
    "digits": digits.report,
    "grammars": grammars.report,
    "speed": coffee.speed,
}
_WITHOUT_A_TWIN = {"commands", "digits"}


def main() -> None:
    held_out = "noise/test", "dns", "coffee", "wake_words"
    parser = arguments(__doc__, "recognition", *FOLDERS, "common_voice", "rooms", *held_out)
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument(
        "--every", type=int, default=1, help="take one order or sentence in so many"
    )
    add_dev_option(parser)
    options = parse(parser)
    if options.dev and _WITHOUT_A_TWIN & set(options.only):
        parser.error("commands and digits have no twin: choose other parts with --only")
    torch.set_num_threads(1)
    for part in options.only:
        with stage(part), torch.no_grad():
            print(PARTS[part](options), flush=True)


if __name__ == "__main__":
    main()
