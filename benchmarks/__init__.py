"""Comparisons with peers. Run them from the checkout, as modules, on an idle machine."""
