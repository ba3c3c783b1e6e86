"""Makes an operator's calls about quotas."""

from collections.abc import Sequence

from goldrush.om.primary_client import PrimaryClient
from goldrush.protocol.features import SUBTREES
from goldrush.protocol.quotas.calls import QUOTAS, ListedQuota, ListQuotas, SetQuota


class QuotaClient(PrimaryClient):
    endpoint, feature = QUOTAS, SUBTREES

    async def list(self) -> Sequence[ListedQuota]:
        return await self.call(ListQuotas())

    async def set(self, path: bytes, max_bytes: int | None, max_files: int | None) -> ListedQuota:
        """A limit may be None for none, or KEEP."""
        return await self.call(SetQuota(path, max_bytes, max_files))
