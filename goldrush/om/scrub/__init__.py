"""Scrubbing: reads every copy of a volume in the background, and repairs what is damaged.

`run.py` is one scrub, stage by stage, and is the place to start. It runs on the primary.
`scrubber.py` starts scrubs on the volume's schedule or for an operator, and `client.py` is the
operator's end, which starts over after a failover.
"""
