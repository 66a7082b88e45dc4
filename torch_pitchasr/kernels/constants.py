"""Numbers that a tensor definition and its kernels must share."""

# Closer to the floor than this, the bounded term is 0 / 0 and its limit, the density, is used.
MIN_SPAN = 1e-2

# The least that one channel can contribute. Only a mean far under the floor gets this low.
MIN_EVIDENCE = 1e-12

# Minimax fit of 2 ** r on [-1/2, 1/2], lowest power first. Relative error 8e-8.
EXP2 = (1.00000007, 0.693146967, 0.240221196, 0.0555071329, 0.00967554913, 0.00132764920)

# Minimax fit of (1 - cdf(u)) * exp(u ** 2 / 2) for all u >= 0, as t * polynomial(t) with
# t = 1 / (1 + MILLS_SCALE * u). Relative error 1e-6.
MILLS_SCALE = 0.33
MILLS = (
    0.131651081,
    0.131646969,
    0.117216919,
    0.091003928,
    0.033431588,
    0.067426897,
    -0.105661608,
    0.033284712,
)

# Smaller posteriors become exactly zero, which lets the likelihood's backward pass skip them.
MIN_POSTERIOR = 1e-9

# Added under a root or a logarithm, whose gradient would be infinite at zero.
TINY_POWER = 1e-20
