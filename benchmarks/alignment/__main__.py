"""Alignment: against boundaries that people verified, in noise, and of transcripts as typed."""

import logging

import torch

from benchmarks.alignment import imperfect, names, noise, numerals, timit
from benchmarks.material import add_dev_option
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse, stage

PARTS = {
    module.__name__.rpartition(".")[2]: module.report
    for module in (timit, noise, imperfect, numerals, names)
}


def main() -> None:
    parser = arguments(__doc__, "alignment", *FOLDERS, "dns", "timit")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--every", type=int, default=1, help="take one sentence in so many")
    add_dev_option(parser)
    options = parse(parser)
    torch.set_num_threads(1)
    logging.getLogger("torch_pitchasr").setLevel(logging.ERROR)
    for part in options.only:
        with stage(part), torch.no_grad():
            print(PARTS[part](options), flush=True)


if __name__ == "__main__":
    main()
