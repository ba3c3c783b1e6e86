"""The commands that a machine which uses volumes runs: mounting, attaching and watching."""
