"""The parts of :func:`~torch_pitchasr.evaluate`, for scoring any system under its protocol."""

from torch_pitchasr.evaluation.charts import plot_accuracy
from torch_pitchasr.evaluation.protocol import Mixture, mixtures, score
from torch_pitchasr.evaluation.quality import quality_scores
from torch_pitchasr.evaluation.results import Condition, Results
from torch_pitchasr.evaluation.tables import markdown_table

__all__ = [
    "Condition",
    "Mixture",
    "Results",
    "markdown_table",
    "mixtures",
    "plot_accuracy",
    "quality_scores",
    "score",
]
