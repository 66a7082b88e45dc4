"""How compiling and decoding grow with a loop of words."""

import argparse
import random
from functools import partial

import torch_pitchasr as pa
from benchmarks.measure import timed
from benchmarks.workload import speech_batch
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table


def report(options: argparse.Namespace) -> str:
    model, speech, rows = pa.Recognizer.english(), speech_batch(options.an4, 1, 10, RATE), []
    words = random.Random(0).sample([word for word in model.words if word.isalpha()], 10_000)
    for size in 100, 1000, 10_000:
        grammar = f"public <any> = ({' | '.join(words[:size])})+;"
        compiling = timed(partial(model.with_grammar, grammar=grammar), budget=2)
        decoding = timed(partial(compiling.result.recognize, speech), budget=2)
        costs = (
            cell
            for t in (compiling, decoding)
            for cell in (f"{t.seconds:.3f}", f"{t.megabytes:.0f}")
        )
        rows.append([str(size), str(compiling.result.graph.sources.numel()), *costs])
    return markdown_table(["words", "arcs", "compiling, s", "MB", "decoding 10 s, s", "MB"], rows)
