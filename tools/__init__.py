"""The developers' tools. Each script in this folder launches the package of its name in `lib/`.

`docs/testing.md` says what each one checks, and what it needs. Nothing in the product imports them.
"""
