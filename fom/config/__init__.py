"""A cluster's config: what it holds, and how its file is read and written.

`model.py` defines `Config`; start there. `load.py` reads `cluster.toml` into one, with `table.py`
and `values.py` for single keys and `rules.py` for the rules between keys. `write.py` does the
reverse, and `layout.py` chooses the names and voters of a new cluster.

The file lists the nodes as they were when it was written. Later changes are in the cluster record,
in the store.
"""

from fom.config.load import load_config
from fom.config.model import Config, ExistingEtcd, Limits, Member

__all__ = ["Config", "ExistingEtcd", "Limits", "Member", "load_config"]
