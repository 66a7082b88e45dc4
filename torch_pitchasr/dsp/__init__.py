"""Signal processing on padded batches: filters, framing, spectra and filter banks."""
