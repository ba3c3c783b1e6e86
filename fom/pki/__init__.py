"""Certificates: who may talk to the cluster, and as what."""
