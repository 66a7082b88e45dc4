"""A stream of features, as the steps that lead to it from the log spectrum."""

from torch import Tensor, nn

from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.stepping import Relay
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.wiring import Wire


class FeatureChain(Stage):
    """Runs ``steps`` in turn on ``(batch, frames, channels)``. Any of them may be None.

    A step may also take ``lengths`` and ``audible``. With ``compensated=False`` a front end gives
    the chain its spectrum as it was observed, which is what a decoder's mask must cover.

    >>> chain = FeatureChain(pa.nn.Cepstra(23, 13), pa.nn.MeanNormalization(), pa.nn.Deltas(2))
    >>> chain(torch.randn(2, 97, 23)).shape
    torch.Size([2, 97, 39])
    """

    def __init__(self, *steps: nn.Module | None, compensated: bool = True) -> None:
        super().__init__()
        self.steps = nn.ModuleList(step for step in steps if step is not None)
        self.wires = [Wire(s, "features", ("lengths", "audible"), "features") for s in self.steps]
        self.reads = "log_spectrum" if compensated else "observed"

    @property
    def look_ahead(self) -> int | None:  # type: ignore[override]
        reaches = [getattr(step, "look_ahead", None) for step in self.steps]
        return None if None in reaches else sum(filter(None, reaches))

    def forward(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        audible: Tensor | None = None,
        *,
        time: Steps | None = None,
    ) -> Tensor:
        values = {"features": features, "lengths": lengths, "audible": audible}
        relay = None if time is None else Relay(values, time)
        for number, (step, wire) in enumerate(zip(self.steps, self.wires, strict=True)):
            if relay is None:
                values["features"] = wire.call(step, values, {})
            else:
                relay.run(str(number), step, wire)
        return (values if relay is None else relay.values)["features"]  # type: ignore[return-value]
