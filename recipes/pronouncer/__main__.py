"""Train the packaged pronouncer on nine tenths of CMUdict, and score it on the last tenth."""

import torch

import torch_pitchasr as pa
from recipes.common import arguments, parse, stage
from recipes.english.phones import cmudict
from torch_pitchasr.training.pronunciations import held_out, pronunciation_errors


def main() -> None:
    parser = arguments(__doc__, "pronouncer")
    parser.add_argument("--passes", type=int, default=36)
    options = parse(parser)
    torch.set_flush_denormal(True)
    taught, test = held_out(cmudict(), 10)
    with stage("training"):
        pronouncer = pa.train_pronouncer(taught, options.passes, options.out / "checkpoints")
    pa.save(pronouncer, options.out / "pronouncer.safetensors")
    words, phones = pronunciation_errors(pronouncer, test)
    print(f"Of {len(test):,} unseen words, {words:.1f} % are wrong, and {phones:.1f} % of phones.")


if __name__ == "__main__":
    main()
