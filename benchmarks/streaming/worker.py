"""Streams a recording each time that it is asked, under whichever release Python finds.

A line of input is a module's name and a chunk's milliseconds. The answer is the seconds taken, and
the largest difference from the whole recording's output.
"""

import sys
from time import perf_counter

import torch

import torch_pitchasr as pa

RATE = 16000
MODULES = {"enhancer": pa.Enhancer, "tracker": pa.pitch_tracker}


def main_output(output: object) -> torch.Tensor:
    return getattr(output, "voicing", output)  # type: ignore[return-value]


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    waveform = torch.load(sys.argv[1])
    modules = {name: build(sample_rate=RATE, causal=True) for name, build in MODULES.items()}
    for name, milliseconds in map(str.split, sys.stdin):
        stream, state, parts, start = pa.Stream(modules[name]), None, [], perf_counter()
        for chunk in waveform.split(int(milliseconds) * RATE // 1000, 1):
            output, state = stream(chunk, state)
            parts.append(main_output(output))
        parts.append(main_output(stream.flush(state)))
        seconds = perf_counter() - start
        error = (torch.cat(parts, 1) - main_output(modules[name](waveform))).abs().max()
        print(seconds, error.item(), flush=True)


if __name__ == "__main__":
    main()
