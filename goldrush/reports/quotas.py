"""What `goldrush quota` and the console show."""

from collections.abc import Sequence

import msgspec

from fom.base.units import in_units
from goldrush.protocol.quotas.calls import ListedQuota
from goldrush.reports.tables import Table


class QuotaReport(msgspec.Struct):
    volume: str
    path: str
    used_bytes: int
    max_bytes: int | None
    files: int
    max_files: int | None
    counting: bool


def quota_report(volume: str, quota: ListedQuota) -> QuotaReport:
    path = quota.path.decode(errors="backslashreplace")
    return QuotaReport(
        volume,
        path,
        quota.used_bytes,
        quota.max_bytes,
        quota.files,
        quota.max_files,
        quota.counting,
    )


def usage_text(report: QuotaReport) -> str:
    size = "" if report.max_bytes is None else f" of {in_units(report.max_bytes)}"
    files = "" if report.max_files is None else f" of {report.max_files:,}"
    return f"{in_units(report.used_bytes)}{size} in {report.files:,}{files} files"


def quotas_table(reports: Sequence[QuotaReport]) -> Table:
    numbers = ("Used", "Size limit", "Files", "File limit")
    rows: list[tuple[str, ...]] = [
        (
            each.path,
            in_units(each.used_bytes),
            "" if each.max_bytes is None else in_units(each.max_bytes),
            f"{each.files:,}",
            "" if each.max_files is None else f"{each.max_files:,}",
            _note(each),
        )
        for each in reports
    ]
    columns = ("Directory", *numbers, "Notes")
    return Table("Quotas", columns, rows, right=numbers, nothing="It has no quotas.")


def _note(report: QuotaReport) -> str:
    pairs = (report.used_bytes, report.max_bytes), (report.files, report.max_files)
    if any(most is not None and used >= most for used, most in pairs):
        return "full"
    return "still counting" if report.counting else ""
