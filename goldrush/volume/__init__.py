"""One plex on disk: journal, checkpoint, objects, checksums and salvage."""
