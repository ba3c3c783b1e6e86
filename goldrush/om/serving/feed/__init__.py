"""The primary's side of the change feed, which `goldrush watch` and `-o inotify` read.

`describe` turns an edit into the changes that a program would speak of. `store` adds those to the
edit's own record while the feed is on, and bounds the rows. `readers` answers the mounts that ask.
`goldrush/protocol/feed.py` has the rows and messages.
"""
