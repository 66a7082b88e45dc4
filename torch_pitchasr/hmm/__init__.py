"""Hidden Markov models: mixtures, graphs, decoding and re-estimation."""
