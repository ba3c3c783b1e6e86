"""The POSIX rules, as functions that do no I/O: a state and a call go in, and a record comes out.

`changes.plan` is the way in. It passes a call to its rule in `names` (create, link, rename and
remove), `contents` (write, truncate and fallocate) or `attributes`. A rule reads the volume through
the helpers in `tree`, and either raises `CallError` or writes its effect into an `Edit`, which the
primary turns into one journal record.

`reservations` and `privileges` hold what several rules share, and `shared_memory` a rule on locks.

A rule has no other effect, so the primary may plan a call, drop the plan, and plan it again after a
wait. A new rule needs no code for mirroring, retries or recovery, since those deal only in records.

The rules do not check permissions. The calling machine's kernel has done that.
"""
