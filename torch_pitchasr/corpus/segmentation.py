"""The stretches of speech in a corpus."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from torch import Tensor

from torch_pitchasr.corpus.engine import Engine, Report, Running
from torch_pitchasr.corpus.extraction import fill, provenance
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.segmentations import Segmented
from torch_pitchasr.io.utterances import Utterance
from torch_pitchasr.segments import Segmenting

_Part = tuple[Utterance, np.ndarray]


class Segmentation:
    def __init__(
        self, detector: SpeechDetector, rules: Segmenting, reading: Reading, running: Running
    ) -> None:
        self.detector, self.rules, self.reading = detector, rules, reading
        self.engine = Engine(self._detect, AudioReader(reading, detector.framing), running)
        detector.to(self.engine.device)

    def _detect(self, waveform: Tensor, lengths: Tensor, blocks: list[Block]) -> list[_Part]:
        found, hop = self.detector(waveform, lengths), self.detector.framing.hop_length
        rows = zip(blocks, found.probability.cpu().numpy(), found.lengths.tolist(), strict=True)
        return [(block.utterance, row[:count][block.kept(hop)]) for block, row, count in rows]

    def _joined(self, parts: list[_Part]) -> Segmented:
        utterance, framing = parts[0][0], self.detector.framing
        probability = np.concatenate([own for _, own in parts])
        first = self.engine.reader.start_seconds(utterance)
        channel = self.reading.channel_of(utterance)
        start, hop = first + framing.boundary(0), framing.true.hop_duration
        segments = self.rules.in_seconds(probability, start, hop)
        end = first + (len(probability) - 1) * hop + framing.true.frame_duration
        return Segmented(utterance, channel if isinstance(channel, int) else None, segments, end)

    def of(self, corpus: Corpus) -> Iterator[Segmented]:
        return (self._joined(parts) for _, parts in self.engine.run_share(corpus))

    def into(self, folder: Path, format: str, corpus: Corpus) -> Report:
        """A file for each. Running it again completes what is missing."""
        settings = {
            "name": "segment",
            **vars(self.rules),
            **provenance(self.detector, self.reading),
        }
        return fill(Store(folder, format, settings), self.engine, corpus, self._joined)
