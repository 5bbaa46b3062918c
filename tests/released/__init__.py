"""What each release offered, and the tests that every later release must pass. See record.py."""
