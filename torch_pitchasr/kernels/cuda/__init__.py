"""Triton kernels, imported on first use. Each covers a whole ragged batch in one launch."""
