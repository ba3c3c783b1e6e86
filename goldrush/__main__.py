"""Lets `python -m goldrush` stand in for the `goldrush` command."""

from goldrush.cli.main import main

main()
