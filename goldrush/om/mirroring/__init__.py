"""Keeps a volume's plexes alike: what commits, who may lead, and how a plex catches up."""
