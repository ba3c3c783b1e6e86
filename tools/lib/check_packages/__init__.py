"""Installs Goldrush as its users do, on hosts made for the purpose, and tries it there."""
