"""Serves a volume to its mounts: sessions, intents, cache leases, locks and unlinked files."""
