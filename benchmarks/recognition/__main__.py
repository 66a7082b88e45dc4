"""The packaged recognisers on speakers and microphones that they never heard, beside PocketSphinx.

PocketSphinx's results are kept under --out.
"""

import torch

from benchmarks.recognition import coffee, commands, digits, grammars
from recipes.broad.corpora import FOLDERS
from recipes.common import arguments, parse, stage

PARTS = {
    module.__name__.rpartition(".")[2]: module.report
    for module in (coffee, commands, digits, grammars)
}


def main() -> None:
    parser = arguments(__doc__, "recognition", *FOLDERS, "noise/test", "dns", "coffee")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument(
        "--every", type=int, default=1, help="take one order or sentence in so many"
    )
    options = parse(parser)
    torch.set_num_threads(1)
    for part in options.only:
        with stage(part), torch.no_grad():
            print(PARTS[part](options), flush=True)


if __name__ == "__main__":
    main()
