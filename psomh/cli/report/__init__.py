"""The page that `psomh report` writes."""
