"""A mount's session with the volume: the state that outlives a connection and a primary.

The primary stores almost nothing about a mount. The mount itself remembers its locks (`locks`), its
intents (`held_intents`) and the inodes that its kernel uses (`inode_refs`). On every new connection
it drops its caches and reports that state, and `fom.client` then sends its unanswered calls again.

Start with `session`, which makes that report and handles the primary's messages. `calls` says what
happens as each kind of call is sent and answered. `lease` renews the cache lease, and the same
message keeps the session alive.
"""
