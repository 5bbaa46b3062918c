"""The `psomh` command."""
