"""Release 0.1.0, which is commit 011ef7f."""
