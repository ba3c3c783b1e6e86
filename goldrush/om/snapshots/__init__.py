"""The operator's end of snapshots. The primary's is `goldrush.om.serving.snapshots`.

`client` makes the calls, and follows the volume from one primary to the next. `stream` is the
format that `send` writes and `receive` reads. `transfer` moves its frames from or to a primary.
"""
