"""What a lab consists of, and where its files are."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from fom.base.errors import UserError
from fom.config import Config, load_config
from fom.config.model import CONFIG_FILE

VOLUME = "shared"
MOUNT_HOSTS = ("a", "b")
ADMIN_HOST = "admin"  # where the lab's own commands run; no fault hits it
MAX_NODES = 64


@dataclass(frozen=True)
class Lab:
    folder: Path

    @classmethod
    def at(cls, folder: Path) -> "Lab":
        return cls(Path(os.path.realpath(folder)))

    @property
    def id(self) -> str:
        """From the path alone, so that `down` finds a lab whose files are gone."""
        return hashlib.sha256(b"%d:%b" % (os.geteuid(), bytes(self.folder))).hexdigest()[:12]

    @property
    def config_path(self) -> Path:
        return self.folder / "config" / CONFIG_FILE

    @property
    def exists(self) -> bool:
        return os.path.exists(self.config_path)

    @cached_property
    def config(self) -> Config:
        if not self.exists:
            raise UserError(f"{self.folder} holds no lab; make one with `goldrush lab up`")
        return load_config(self.config_path)

    @property
    def cables(self) -> bool:
        return not isinstance(self.config.store, Path)

    @property
    def nodes(self) -> list[str]:
        return [member.name for member in self.config.members]

    @property
    def hosts(self) -> list[str]:
        return [*self.nodes, *MOUNT_HOSTS]

    def options_file(self, host: str) -> Path:
        """It holds a mount's options, so that `lab start` gives them again."""
        return self.folder / "config" / f"{host}.options"

    def mount_options(self, host: str) -> str:
        return self.options_file(host).read_text() if self.options_file(host).exists() else ""

    def log(self, host: str) -> Path:
        return self.folder / "logs" / f"{host}.log"

    def pid_file(self, host: str) -> Path:
        return self.folder / "logs" / f"{host}.pid"
