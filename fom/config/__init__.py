"""A cluster's config: what it holds, and how its file is read and written."""

from fom.config.load import load_config
from fom.config.model import Config, ExistingEtcd, Limits, Member

__all__ = ["Config", "ExistingEtcd", "Limits", "Member", "load_config"]
