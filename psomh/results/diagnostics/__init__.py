"""Whether a fit's draws represent its posterior."""
