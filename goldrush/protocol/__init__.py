"""Everything that the parts of a volume send to each other or store, typed and defined once.

A volume's state is an ordered map of rows (`rows`, `client_rows`) and an array of blocks for each
file. It changes only by journal records (`records`), and is read through a `View` (`view`). Start
with `records` and `rows`: the other modules are built on them.

A mount talks to the primary with the calls in `calls` and `locks`, inside a session that the
messages in `sessions` keep up. The primary talks to its mirrors with the messages in `mirroring`,
and an operator starts a scrub with those in `scrub`.

Releases must understand each other, so some names here are data. A message's class name is its tag
on the wire, and `tests/stored` pins every encoding. After a rename, keep the old spelling with
`tag=` or `name=`. Add a field only at the end of a struct, and give it a default.
"""
