"""Fetches file data before the kernel asks for it, to save round trips.

`read_ahead` serves a program that reads one large file from start to end, and `small_files` one
that reads many small files of a directory. Both only fill `cache.chunks`, where data is checked
against the file's version before it is used. A wrong guess therefore costs time, but never gives a
wrong result.
"""
