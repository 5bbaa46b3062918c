"""The public methods of `Fit`, by topic. Each checks its arguments and hands on to the work."""
