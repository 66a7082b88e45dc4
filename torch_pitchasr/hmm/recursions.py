"""Viterbi and forward-backward as modules, for scores from any model."""

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.kernels.trellis import Trellis, dense_trellis, forward_score, viterbi


class _MarkovChain(nn.Module):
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
        free = log_transitions.new_zeros(len(log_transitions))
        ends = [free.clone() if given is None else given for given in (log_initial, log_final)]
        if log_transitions.shape != (len(free),) * 2 or any(
            end.shape != free.shape for end in ends
        ):
            raise ValueError("transitions are (states, states), and both ends are (states,)")
        names = "log_transitions", "log_initial", "log_final"
        for name, weights in zip(names, (log_transitions, *ends), strict=True):
            if learnable or isinstance(weights, nn.Parameter):
                self.register_parameter(
                    name,
                    weights if isinstance(weights, nn.Parameter) else nn.Parameter(weights.clone()),
                )
            else:
                self.register_buffer(name, weights)
        trellis, places = dense_trellis(log_transitions, *ends)
        for name, part in zip(
            ("places", *Trellis._fields[1:]), (places, *trellis[1:]), strict=True
        ):
            self.register_buffer(name, part, persistent=False)

    def _operands(self, scores: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Trellis]:
        if scores.dim() != 3 or scores.shape[2] != len(self.log_initial):
            wanted = f"(batch, frames, {len(self.log_initial)})"
            raise ValueError(f"scores must be {wanted}, not {tuple(scores.shape)}")
        weights = torch.cat([self.log_transitions.flatten(), self.log_initial, self.log_final])
        structure = (getattr(self, name) for name in Trellis._fields[1:])
        return (
            scores,
            full_lengths(scores, lengths),
            Trellis(weights[None, self.places], *structure),
        )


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
    >>> chain(torch.zeros(1, 2, 2)), chain.posteriors(torch.zeros(1, 2, 2))[0]
    (tensor([0.]), tensor([[1.0000, 0.0000],
            [0.5000, 0.5000]]))
    """

    def forward(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        return forward_score(*self._operands(scores, lengths))

    def posteriors(self, scores: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The probability of each state at each frame, which is the gradient in the scores."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = scores.detach().clone().requires_grad_()
            total = self(leaf, None if lengths is None else lengths.clone())
            return torch.autograd.grad(total, leaf, torch.ones_like(total))[0]
