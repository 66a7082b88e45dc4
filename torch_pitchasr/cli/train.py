from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def train(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    out: Annotated[Path, Option(help="The model file to write, e.g. model.safetensors.")],
    frontend: Annotated[str, Option(help="Its name, or its saved file.")] = "md-tunnel",
    sample_rate: options.SampleRate = 8000,
    settings: options.Settings = None,
    states: Annotated[int, Option(min=2, help="For each word. A state takes at least 10 ms.")] = 16,
    mixtures: Annotated[
        list[int] | None,
        Option(min=1, help="Repeat it for each stream. [default: up to 9, or 3 for cepstra]"),
    ] = None,
    stream_weight: Annotated[list[float] | None, Option(help="Repeat it for each stream.")] = None,
    passes: Annotated[int, Option(min=1, help="After each growth of the mixtures.")] = 2,
    masked: Annotated[
        bool, Option("--masked", help="The audio is noisy: train through the mask.")
    ] = False,
    noise: Annotated[
        Path | None, Option(help="Multi-condition training with this file or folder.")
    ] = None,
    snr: Annotated[
        list[float] | None,
        Option(help="Its SNRs; one alone is matched training. [default: clean, 20..5]"),
    ] = None,
    lexicon: Annotated[
        Path | None, Option(help="A word and its phones on each line: train phones in context.")
    ] = None,
    tied_states: Annotated[int, Option(min=1, max=30_000, help="The most, for phones.")] = 1000,
    augment: Annotated[
        bool, Option(help="Add copies among zeros, in hiss and, of few clips, at other speeds.")
    ] = True,
    checkpoints: options.Checkpoints = None,
    device: options.Device = "auto",
) -> None:
    """Train models of whole words, or of phones, on transcribed audio."""
    import torch_pitchasr as pa
    from torch_pitchasr.corpus.clips import ClipsOnDisk
    from torch_pitchasr.data.mixing import TRAINING_SNRS, in_conditions
    from torch_pitchasr.data.noises import load_noises
    from torch_pitchasr.data.shards import choose_device
    from torch_pitchasr.io.grammars import read_lexicon

    corpus = reading.corpus(inputs)
    options.check_writable(out, [*corpus.files, lexicon, noise], streamed=False)
    if snr and noise is None:
        raise ValueError("--snr needs --noise")
    is_named = frontend in pa.list_frontends()
    rate = sample_rate if is_named else options.stated(context, "sample_rate")
    front = options.load_frontend(frontend, rate, settings)
    sample_rate = front.sample_rate
    failures: list[str] = []
    noises = None if noise is None else list(load_noises(noise, sample_rate).values())

    def in_noise(clip: pa.Clip) -> pa.Clip:
        return (
            in_conditions([clip], noises, snr or TRAINING_SNRS, sample_rate)[0] if noises else clip
        )

    clips = ClipsOnDisk(corpus, sample_rate, reading, options.skipping(failures), in_noise)
    recognizer = pa.train(
        clips,
        front,
        states=states,
        mixtures=mixtures[0] if mixtures and len(mixtures) == 1 else mixtures or None,
        stream_weights=stream_weight or None,
        passes=passes,
        masked=masked,
        lexicon=lexicon and read_lexicon(lexicon, reading.encoding),
        tied_states=tied_states,
        augment=augment,
        device=choose_device(device),
        checkpoint_dir=checkpoints,
        progress=options.shows_progress(),
    )
    if options.leads():
        recognizer.save(out)
        print(f"{out}: {len(recognizer.words)} words, {recognizer.hmm.n_states} states, {frontend}")
    options.finish(failures)
