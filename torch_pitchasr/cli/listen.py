import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.io.live import LiveAudio

_INTERRUPTED = 130


@options.with_groups
def listen(
    reading: "Reading",
    listening: options.Listening,
    source: Annotated[
        Path | None,
        Argument(help="- or a pipe of WAV or raw samples, or a file. [default: the microphone]"),
    ] = None,
    microphone: Annotated[
        str | None, Option(help="Its number, or part of its name. [default: the system's]")
    ] = None,
    device: options.Device = "cpu",
) -> None:
    """Print a line of JSON for each phrase, as soon as it has ended."""
    import torch_pitchasr as pa
    from torch_pitchasr.data.shards import choose_device
    from torch_pitchasr.io.atomic import STANDARD_STREAM, write_parts
    from torch_pitchasr.io.transcripts import json_line, phrase_record

    def show(phrases: list) -> None:
        write_parts(STANDARD_STREAM, (json_line(phrase_record(p)).encode() for p in phrases))

    if source is not None and microphone is not None:
        raise ValueError("give a source or --microphone, not both")
    recognizer = listening.load().to(choose_device(device))
    with ExitStack() as stack:
        audio = _opened(source, microphone, reading, stack)
        listener = pa.Listener(recognizer, audio.sample_rate)
        print(f"pitchasr: listening at {audio.sample_rate} Hz", file=sys.stderr, flush=True)
        try:
            for chunk in audio.chunks:
                show(listener.feed(chunk))
        except KeyboardInterrupt:
            raise Exit(_INTERRUPTED) from None
        show(listener.flush())


def _opened(
    source: Path | None, microphone: str | None, reading: "Reading", stack: ExitStack
) -> "LiveAudio":
    from torch_pitchasr.io.audio import open_audio
    from torch_pitchasr.io.live import LiveAudio, from_microphone, from_pipe

    if source is None:
        return from_microphone(microphone, reading.channel)
    if str(source) == "-":
        return from_pipe(sys.stdin.buffer, "standard input", reading.raw, reading.channel)
    if source.is_fifo():
        pipe = stack.enter_context(source.open("rb"))
        return from_pipe(pipe, str(source), reading.raw, reading.channel)
    audio = stack.enter_context(open_audio(source, reading.channel, reading.raw))
    starts = range(0, audio.length, audio.sample_rate)
    seconds = (audio.read(a, min(a + audio.sample_rate, audio.length)) for a in starts)
    return LiveAudio(audio.sample_rate, (second.flatten().numpy() for second in seconds))
