"""Draws the figures that `--plot` asks for, with matplotlib, which is an optional dependency.

`canvas` sets the style and writes the file. `measured` draws for `goldrush availability`, and
`models` for `goldrush plan`.
"""
