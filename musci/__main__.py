"""Run the command line as ``python -m musci``."""

from musci._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
