"""`-o inotify`: gives this machine's programs inotify events for other mounts' changes.

The kernel makes an event only when a system call succeeds, and FUSE has no way to send one. So a
child process repeats each change as a system call on this mount, and the mount answers that call's
requests without changing anything.

`replayer` reads the volume's change feed and drives the rest. `child` is the process that makes the
calls, and `steps` is what the two say to each other. `stand_ins` answers the child's requests: it
shows the child a name as it was before the change, and shows no other program that old state.
`in_use` lets the child see when a repeat would disturb a program, so that it can leave it out.
"""
