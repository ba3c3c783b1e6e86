"""The object manager: serves volumes, and keeps their plexes alike."""
