"""The operator's procedures that could lose data, with the questions that they ask first.

Each procedure is an async function of an `Admin` and an `Ask`, so the command line and the
simulator run the same code. The rule that they share: none gives up the best surviving copy of a
service, or may let a revoked credential back in, without naming it and asking.

`survey.py` asks every node what its disk holds, and `choice.py` decides from that which copy of a
service to go on with; start there. `rebuild.py` puts the records back into an emptied store, and
`recover.py` makes a new cluster of the survivors when most voters are gone. `questions.py` has the
procedures for a working cluster: removing a node, promoting a stale copy, and deleting.
"""
