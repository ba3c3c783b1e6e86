"""The commands that show what the cluster is doing."""
