"""Calls between processes: msgpack over mutual TLS."""
