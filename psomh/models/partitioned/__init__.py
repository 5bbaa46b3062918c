"""Mixed models over data that are larger than memory."""
