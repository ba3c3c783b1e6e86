"""Draws the figures that `--plot` asks for."""
