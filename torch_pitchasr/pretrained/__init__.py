"""Other people's recognisers, as transformers loads them."""
