"""A POSIX regression suite for any two mounts of one file system. Standard library only."""
