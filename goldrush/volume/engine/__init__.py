"""The write path of a plex: append to the journal, sync it, and checkpoint.

Start at `Engine.append` in `engine`, which journals a record and applies it to the overlay without
waiting. Two background tasks do the rest. `syncer` syncs the journal, and so makes records durable.
`checkpointer` decides which records may leave the overlay, and has `checkpoint` write them to the
objects and the database. `recovery` refills the overlay from the journal when a plex is opened.

In record numbers, checkpointed <= synced <= appended always holds.
"""
