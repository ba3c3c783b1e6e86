"""One module for each command of `goldrush`, listed in `goldrush.cli.main.COMMANDS`.

A command parses its options, calls the package that does the work, and prints the result, as a
table or with `--json`. It imports heavy modules inside its function, so that `--help` and shell
completion stay fast. `status` is a short example.
"""
