"""Parts of a volume: quotas on directories, mounts of one directory, and confined credentials.

All rest on boundaries (`goldrush.protocol.quotas.boundaries`), whose rules are in
`goldrush.fs.quotas`. `boundaries` keeps an epoch's table of them true, and relabels in the
background. `commands` answers an operator.

`admission` works out what an attaching mount is to see, and what its credential allows. Each of its
calls is then checked by `confinement`. A mount always knows its top as inode 1, so `renumbering`
exchanges that number with the real top's, in every message.
"""
