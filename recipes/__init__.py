"""Scripts that reproduce the published results. Run them from the checkout, as modules."""
