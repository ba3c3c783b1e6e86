"""The `goldrush` command.

Start at `main`, whose table names the module of each command and imports only the one that was
asked for. `commands` has those modules, and `common` has the options and the printing that they
share. A command reports bad input by raising UserError, which `main` prints as one line.
"""
