"""`python -m psomh` is the `psomh` command."""

from psomh.cli.main import main

raise SystemExit(main())
