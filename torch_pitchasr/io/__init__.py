"""Files: audio, manifests, features, transcripts and models."""
