"""Viterbi and forward-backward as modules, for scores from any model."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.kernels.precision import at_least_float32
from torch_pitchasr.kernels.trellis import Trellis, dense_trellis, forward_score, viterbi

_WEIGHTS = "log_transitions", "log_initial", "log_final"


class _MarkovChain(Submodule):
    log_transitions: Tensor
    log_initial: Tensor
    log_final: Tensor
    places: Tensor

    def __init__(
        self,
        log_transitions: Tensor,
        log_initial: Tensor | None = None,
        log_final: Tensor | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if log_transitions.is_meta:
            raise ValueError("the arcs follow from the values, so make the transitions on the CPU")
        free = log_transitions.new_zeros(len(log_transitions))
        ends = [free.clone() if given is None else given for given in (log_initial, log_final)]
        if log_transitions.shape != (len(free),) * 2 or {end.shape for end in ends} != {free.shape}:
            raise ValueError("transitions are (states, states), and both ends are (states,)")
        for name, weights in zip(_WEIGHTS, (log_transitions, *ends), strict=True):
            if isinstance(weights, nn.Parameter):
                self.register_parameter(name, weights)
            elif learnable:
                self.register_parameter(name, nn.Parameter(weights.clone()))
            else:
                self.register_buffer(name, weights)
        self.retune()

    def retune(self) -> None:
        """Lay out the arcs that exist."""
        trellis, places = dense_trellis(self.log_transitions, self.log_initial, self.log_final)
        structure = {"places": places} | trellis._asdict()
        for name in "places", *Trellis._fields[1:]:
            self.register_buffer(name, structure[name], persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _WEIGHTS and "places" in self._buffers:
            self.retune()

    def _operands(self, scores: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Trellis]:
        if scores.dim() != 3 or scores.shape[2] != len(self.log_initial):
            wanted = f"(batch, frames, {len(self.log_initial)})"
            raise ValueError(f"scores must be {wanted}, not {tuple(scores.shape)}")
        weights = torch.cat([self.log_transitions.flatten(), self.log_initial, self.log_final])
        structure = (getattr(self, name) for name in Trellis._fields[1:])
        trellis = Trellis(weights[None, self.places], *structure)
        return scores, full_lengths(scores, lengths), trellis


class Viterbi(_MarkovChain):
    """``max over paths of initial[s0] + sum(scores[t, s] + transitions[s, s']) + final[sT]``.

    All are log probabilities, from row to column, and ``-inf`` is an arc that costs no time.
    ``(batch, frames, states)`` gives that score and its states, which are -1 in the padding.

    >>> stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
    >>> Viterbi(stay)(torch.tensor([[[3.0, 0], [0, 1], [3, 0], [0, 9]]]))[1]
    tensor([[0, 0, 0, 1]])
    """

    def forward(self, scores: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        best, nodes = viterbi(*self._operands(scores, lengths))
        return best, (nodes - 2).clamp_min(-1)


class ForwardBackward(_MarkovChain):
    """``Viterbi``'s score with ``logsumexp`` in place of ``max``: ``(batch,)``, differentiable.

    >>> chain = ForwardBackward(torch.full((2, 2), 0.5).log(), torch.tensor([1.0, 0]).log())
    >>> chain(torch.ones(1, 2, 2)), chain.posteriors(torch.ones(1, 2, 2))[0]
    (tensor([2.]), tensor([[1.0000, 0.0000],
            [0.5000, 0.5000]]))
    """

    def forward(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        return forward_score(*self._operands(scores, lengths))

    def posteriors(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The probability of each state at each frame, which is the gradient in the scores."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = at_least_float32(scores.detach()).clone().requires_grad_()
            total = self(leaf, None if lengths is None else lengths.clone())
            return torch.autograd.grad(total, leaf, torch.ones_like(total))[0]
