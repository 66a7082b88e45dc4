"""Five clips a word by one FSDD speaker to train on, and that speaker's others to score."""

import numpy as np
import torch
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.common import arguments, parse
from recipes.digits import fsdd
from torch_pitchasr.evaluation import markdown_table

MARGINS = 4000, 4000
SURROUNDINGS = {
    "trimmed": lambda x: x,
    "in hiss": lambda x: pad(x, MARGINS) + x.std() / 30 * torch.randn(len(x) + sum(MARGINS)),
    "padded with zeros": lambda x: pad(x, MARGINS),
}


def main() -> None:
    parser = arguments(__doc__, "few_examples", "fsdd")
    parser.add_argument("--frontend", default="md-tunnel", help="the command's default")
    options = parse(parser)
    torch.manual_seed(0)
    few, others, scores = fsdd(options.fsdd, range(5)), fsdd(options.fsdd, range(5, 50)), {}
    for speaker in sorted({clip.speaker for clip in few}):
        model = pa.train([c for c in few if c.speaker == speaker], pa.frontend(options.frontend))
        own = [clip for clip in others if clip.speaker == speaker]
        scores[speaker] = [
            pa.evaluate(model, [c._replace(waveform=change(c.waveform)) for c in own])
            .accuracy()
            .value
            for change in SURROUNDINGS.values()
        ]
    scores["mean"] = np.mean(list(scores.values()), 0)
    rows = [[name, *(f"{value:.1f}" for value in values)] for name, values in scores.items()]
    print(markdown_table(["word accuracy", *SURROUNDINGS], rows))


if __name__ == "__main__":
    main()
