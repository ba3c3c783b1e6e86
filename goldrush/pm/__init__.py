"""The process manager: a mount of one volume."""
