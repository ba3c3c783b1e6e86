# Alert rules for Goldrush. They expect one scrape job for each cluster.
# Only the master serves the goldrush_volume_ metrics, so the rules leave out `instance`: an alert
# goes on when the master changes.
groups:
  - name: goldrush
    rules:
      - alert: GoldrushVolumeUnavailable
        expr: max by (job, volume) (goldrush_volume_state{state="unavailable"}) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Volume {{ $labels.volume }} is unavailable; `goldrush status` says which node it needs."
      - alert: GoldrushClusterPaused
        expr: max by (job) (goldrush_cluster_paused) == 1
        labels: {severity: critical}
        annotations:
          summary: "The cluster is paused, because a critical volume is lost; see `goldrush status`."
      - alert: GoldrushNoMaster
        expr: max by (job) (goldrush_node_is_master) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "There is no master, so nothing can fail over; start most of the voters."
      - alert: GoldrushClusterSilent
        expr: group by (job) (last_over_time(goldrush_node_info[7d])) unless group by (job) (goldrush_node_info)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of the cluster answers scrapes."
      - alert: GoldrushCopyFailed
        expr: goldrush_copy_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The copy of {{ $labels.volume }} on {{ $labels.instance }} has failed; check that node's disk and log."
      - alert: GoldrushDiskFailed
        expr: goldrush_disk_failed == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The disk {{ $labels.disk }} of {{ $labels.instance }} is out of service; see `goldrush disk list`."
      - alert: GoldrushNodeDown
        expr: max by (job, peer) (goldrush_node_hears_peer) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "No other node hears {{ $labels.peer }}."
      - alert: GoldrushEtcdMemberDown
        expr: goldrush_node_etcd_member_down == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The etcd member of {{ $labels.instance }} does not vote, so the next loss may be an outage; see `goldrush status`."
      - alert: GoldrushNodeSick
        expr: max by (job, peer) (goldrush_node_sick) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is kept out for being sick; `goldrush status` says what was measured."
      - alert: GoldrushMountRelayed
        expr: max by (job, volume) (goldrush_volume_relayed_mounts) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A mount of {{ $labels.volume }} cannot use its link to the primary; `goldrush status` names it."
      - alert: GoldrushVolumeNearlyFull
        expr: min by (job, volume) (goldrush_volume_free_bytes / goldrush_volume_size_bytes) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} has under 10% of its space free."
      - alert: GoldrushVolumeShortOfCopies
        expr: max by (job, volume) (goldrush_volume_copies_wanted - goldrush_volume_copies_in_sync) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} has been short of copies for 15 minutes."
      - alert: GoldrushFrequentFailovers
        expr: max by (job, volume) (goldrush_volume_failovers_total) - max by (job, volume) (goldrush_volume_failovers_total offset 1h) >= 3
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} failed over {{ $value }} times in an hour; see `goldrush availability`."
      - alert: GoldrushDiskNearlyFull
        # A node of the first release has only the second pair of metrics.
        expr: >-
          goldrush_disk_free_bytes / goldrush_disk_size_bytes < 0.1
          or on (job, instance) goldrush_node_disk_free_bytes / goldrush_node_disk_size_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has under 10% of its disk {{ with $labels.disk }}{{ . }} {{ end }}free."
      - alert: GoldrushQuotaNearlyFull
        expr: >-
          max by (job, volume, directory) (
          goldrush_quota_used_bytes / goldrush_quota_limit_bytes > 0.9
          or goldrush_quota_used_files / goldrush_quota_limit_files > 0.9)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }}{{ $labels.directory }} has used over 90% of its quota."
      - alert: GoldrushCertificateExpiring
        expr: max by (job, holder, serial, host) (goldrush_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.holder }} on {{ $labels.host }} has expired, or will within 30 days; run `goldrush credential renew`."
      - alert: GoldrushSnapshotOverdue
        expr: >-
          time() - max by (job, volume) (goldrush_volume_newest_snapshot_timestamp_seconds)
          > 2 * max by (job, volume) (goldrush_volume_snapshot_interval_seconds > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Volume {{ $labels.volume }} has missed two scheduled snapshots; see `goldrush events`."
