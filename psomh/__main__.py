"""`python -m psomh`."""

from psomh.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
