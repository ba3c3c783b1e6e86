"""A primary's part in snapshots. The rules themselves are in `goldrush.fs.snapshots`.

`service` runs for each epoch, and answers an operator's commands. `catalog` takes
and deletes snapshots, and frees their space in the background. `schedule` does both unasked.
`receiving` stages a stream. `transitions` restores a snapshot or applies a staged stream, while all
calls wait.

Whatever is under way is in the volume's rows, so a new primary carries it on. A command that cannot
be done raises `Refused`, with a text for the operator.
"""
