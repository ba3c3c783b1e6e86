rule_files: [../../packaging/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy cluster whose master changes raises nothing
    interval: 1m
    input_series:
      - {series: 'goldrush_node_info{job="g",instance="a"}', values: "1x30"}
      - {series: 'goldrush_node_is_master{job="g",instance="a"}', values: "1x10 0x19"}
      - {series: 'goldrush_node_is_master{job="g",instance="b"}', values: "0x10 1x19"}
      - {series: 'goldrush_node_hears_peer{job="g",instance="a",peer="c"}', values: "1x30"}
      - {series: 'goldrush_node_hears_peer{job="g",instance="b",peer="c"}', values: "0x30"}
      - {series: 'goldrush_volume_state{job="g",volume="v",state="unavailable"}', values: "0x30"}
    promql_expr_test:
      - {expr: "count(ALERTS)", eval_time: 30m, exp_samples: []}
  - name: every alert fires when its trouble lasts
    interval: 1m
    input_series:
      - {series: 'goldrush_node_info{job="gone"}', values: "1x10"}
      - {series: 'goldrush_node_is_master{job="g"}', values: "0x70"}
      - {series: 'goldrush_cluster_paused{job="g"}', values: "1x70"}
      - {series: 'goldrush_node_etcd_member_down{job="g"}', values: "1x70"}
      - {series: 'goldrush_volume_relayed_mounts{job="g",volume="v"}', values: "1x70"}
      - {series: 'goldrush_node_sick{job="g",peer="c"}', values: "1x70"}
      - {series: 'goldrush_volume_free_bytes{job="g",volume="v"}', values: "5x70"}
      - {series: 'goldrush_volume_size_bytes{job="g",volume="v"}', values: "100x70"}
      - {series: 'goldrush_copy_failed{job="g",volume="v"}', values: "1x70"}
      - {series: 'goldrush_volume_newest_snapshot_timestamp_seconds{job="g",volume="v"}', values: "1x70"}
      - {series: 'goldrush_volume_snapshot_interval_seconds{job="g",volume="v"}', values: "60x70"}
      - {series: 'goldrush_node_hears_peer{job="g",peer="c"}', values: "0x70"}
      - {series: 'goldrush_node_disk_free_bytes{job="g"}', values: "5x70"}
      - {series: 'goldrush_node_disk_size_bytes{job="g"}', values: "100x70"}
      - {series: 'goldrush_certificate_expiry_timestamp_seconds{job="g"}', values: "86400x70"}
      - {series: 'goldrush_volume_state{job="g",volume="v",state="unavailable"}', values: "1x70"}
      - {series: 'goldrush_volume_copies_wanted{job="g",volume="v"}', values: "2x70"}
      - {series: 'goldrush_volume_copies_in_sync{job="g",volume="v"}', values: "1x70"}
      - {series: 'goldrush_volume_failovers_total{job="g",instance="a",volume="v"}', values: "1x30"}
      - {series: 'goldrush_volume_failovers_total{job="g",instance="b",volume="v"}', values: "_x31 4x39"}
    promql_expr_test:
      - expr: 'count(group by (alertname) (ALERTS{alertstate="firing"}))'
        eval_time: 70m
        exp_samples: [{labels: "{}", value: 15}]
