"""Features beyond the log-mel spectrum."""
