"""Quality scores of processed corpora, by system and by any column of the manifest."""

import json
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.console import Console

from torch_pitchasr.corpus.reading import AudioReader, Reading
from torch_pitchasr.evaluation.quality import (
    MEASURES,
    Summary,
    Unscorable,
    quality_scores,
    require_scorers,
    summarize,
)
from torch_pitchasr.evaluation.tables import plain_table
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.io.audio import AudioError, load_audio
from torch_pitchasr.io.utterances import Utterance

FORMAT_VERSION = 1
logger = logging.getLogger("torch_pitchasr")


class QualityReport:
    """Scores against ``references``. A file that cannot be scored is named and left out."""

    def __init__(
        self, references: Sequence[Utterance], reading: Reading, columns: Sequence[str] = ()
    ) -> None:
        require_scorers()
        self.references = {utterance.id: utterance for utterance in references}
        self.reader = AudioReader(reading, None)
        self.columns = ["_".join(column.lower().split()) for column in columns]
        known = sorted({name for utterance in references for name in utterance.columns})
        if unknown := [column for column in self.columns if column not in known]:
            raise ValueError(
                f"no column {unknown[0]!r}; the inputs have {', '.join(known) or 'none'}"
            )
        self.scores: dict[str, dict[str, dict[str, float]]] = {}
        self.failures: list[str] = []

    def add(self, system: str, files: Mapping[str, Path | bytes]) -> None:
        """Score a system's file for each reference's id."""
        self.scores[system] = {}
        for name, utterance in self.references.items():
            try:
                if name not in files:
                    raise Unscorable("there is no output with its id")
                block = self.reader.whole(utterance)
                processed, _ = load_audio(files[name], block.sample_rate)
                self.scores[system][name] = quality_scores(
                    block.waveform, processed, block.sample_rate
                )
            except (Unscorable, AudioError) as error:
                self.failures.append(f"{utterance.label}, {system}: {error}")
                logger.warning("not scored: %s", self.failures[-1])

    def summaries(self, system: str) -> dict[str, dict[str, Summary]]:
        """For ``all`` files and for each value of each column, a summary of each measure."""
        groups = defaultdict(list)
        for name, scores in self.scores[system].items():
            for column in self.columns:
                groups[f"{column}={self.references[name].columns.get(column, '')}"].append(scores)
        ordered = {"all": list(self.scores[system].values()), **dict(sorted(groups.items()))}
        return {group: summarize(scores) for group, scores in ordered.items()}

    def publish(self, folder: Path) -> None:
        """Print the table, and write ``scores.json`` and ``scores.png``."""
        from torch_pitchasr.evaluation.plots import quality_figure, save_figure

        summaries = {system: self.summaries(system) for system in self.scores}
        rows = [
            [
                system,
                group,
                str(found["stoi"].files if found else 0),
                *(str(found.get(m, "")) for m in MEASURES),
            ]
            for system, by_group in summaries.items()
            for group, found in by_group.items()
        ]
        table = plain_table(
            ["system", "group", "files", *MEASURES], rows, "Mean \u00b1 standard deviation"
        )
        Console(width=max(120, Console().width)).print(table)
        systems = {
            system: {
                "summary": {
                    g: {m: s._asdict() for m, s in found.items()} for g, found in by_group.items()
                },
                "files": self.scores[system],
            }
            for system, by_group in summaries.items()
        }
        content = {
            "format_version": FORMAT_VERSION,
            "systems": systems,
            "not_scored": self.failures,
        }
        write_text(folder / "scores.json", json.dumps(content, indent=1) + "\n")
        save_figure(quality_figure(summaries, "pesq_nb"), folder / "scores.png")
