# For promtool; e2e/extended.d/alerts runs it. Each alert has a series that sets it off and one that does not.
rule_files: [../charts/lockstep/monitoring/alerts.yaml]
tests:
  - name: the operator's alerts
    interval: 1m
    input_series:
      - series: lockstep_operator_stalled{kind="StoreVersion", object_namespace="data", name="recs", reason="FileMissing"}
        values: 1x120
      - series: lockstep_operator_stalled{kind="StoreVersion", object_namespace="data", name="fine"}
        values: 0x120
      - series: lockstep_operator_stale{kind="StoreFeed", object_namespace="data", name="recs"}
        values: 1x120
      - series: lockstep_operator_stale{kind="StoreFeed", object_namespace="data", name="fine"}
        values: 0x120
      - series: lockstep_settings_faults{namespace="data", store_cluster="main", pod="main-0"}
        values: 1x120
      - series: lockstep_settings_faults{namespace="data", store_cluster="fine", pod="fine-0"}
        values: 1x2 0x118
      - series: lockstep_operator_leader{pod="a"}
        values: 1x20 0x100
      - series: lockstep_operator_leader{pod="b"}
        values: 0x120
      - series: lockstep_operator_authority_expiry_timestamp_seconds{object_namespace="data", name="main"}
        values: 500000x120
      - series: lockstep_operator_authority_expiry_timestamp_seconds{object_namespace="data", name="fine"}
        values: 5000000x120
      - series: lockstep_operator_lost_nodes{object_namespace="data", name="main"}
        values: 1x120
      - series: lockstep_operator_lost_nodes{object_namespace="data", name="fine"}
        values: 1x5 0x115
    alert_rule_test:
      - alertname: LockstepNodeLost
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, object_namespace: data, name: main}
            exp_annotations: {summary: "A pod of data/main is missing or unscheduled, so its partitions lack a replica."}
      - alertname: LockstepSettingsInvalid
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main}
            exp_annotations: {summary: A token or the certificate of data/main is not valid. A pod that restarts cannot start without a certificate.}
      - {alertname: LockstepStalled, eval_time: 4m}
      - alertname: LockstepStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, kind: StoreVersion, object_namespace: data, name: recs, reason: FileMissing}
            exp_annotations: {summary: "StoreVersion data/recs is stalled: FileMissing"}
      - alertname: LockstepFeedStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, object_namespace: data, name: recs}
            exp_annotations: {summary: The data of StoreFeed data/recs is older than its maxAge.}
      - {alertname: LockstepOperatorDown, eval_time: 20m}
      - alertname: LockstepOperatorDown
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No operator leads. Reads go on, but nothing swaps."}
      - alertname: LockstepAuthorityExpiring
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: critical, object_namespace: data, name: main}
            exp_annotations: {summary: The certificate authority of data/main ends within a week.}

  - name: the nodes' alerts
    interval: 1m
    input_series:
      - {series: 'lockstep_read_duration_seconds_count{namespace="data", store_cluster="main"}', values: 0+1000x60}
      - {series: 'lockstep_read_errors_total{namespace="data", store_cluster="main", code="NotFound"}', values: 0+500x60}
      - {series: 'lockstep_read_errors_total{namespace="data", store_cluster="main", code="Unavailable"}', values: 0+1x20 20+50x40}
      - {series: 'lockstep_ready{namespace="data", pod="main-0"}', values: 1x60}
      - {series: 'lockstep_ready{namespace="data", pod="main-1"}', values: 0x60}
      - {series: 'up{namespace="data", pod="main-2", store_cluster="main"}', values: 0x60}
      - {series: 'up{namespace="data", pod="unrelated"}', values: 0x60}
      - {series: 'lockstep_store_epoch{namespace="data", store_cluster="main", store="recs", pod="main-0"}', values: 1x9 2x9 3x40}
      - {series: 'lockstep_store_epoch{namespace="data", store_cluster="main", store="recs", pod="main-1"}', values: 1x10 2x50}
      - {series: 'lockstep_disk_free_bytes{namespace="data", pod="main-0"}', values: 5x60}
      - {series: 'lockstep_disk_used_bytes{namespace="data", pod="main-0"}', values: 95x60}
      - {series: 'lockstep_disk_free_bytes{namespace="data", pod="main-1"}', values: 20x60}
      - {series: 'lockstep_disk_used_bytes{namespace="data", pod="main-1"}', values: 80x60}
      - {series: 'lockstep_damaged_files_total{namespace="data", pod="main-0"}', values: 0x10 1x50}
      - {series: 'lockstep_damaged_files_total{namespace="data", pod="main-1"}', values: 3x60}
    alert_rule_test:
      - {alertname: LockstepReadsFailing, eval_time: 19m}
      - alertname: LockstepReadsFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main}
            exp_annotations: {summary: Over 1% of the reads of data/main fail.}
      - alertname: LockstepNodeUnready
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: data, pod: main-1}
            exp_annotations: {summary: "Pod data/main-1 is not ready, so its partitions lack a replica."}
          - exp_labels: {severity: warning, namespace: data, pod: main-2, store_cluster: main}
            exp_annotations: {summary: "Pod data/main-2 is not ready, so its partitions lack a replica."}
      - {alertname: LockstepNodesDisagree, eval_time: 17m}
      - alertname: LockstepNodesDisagree
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main, store: recs}
            exp_annotations: {summary: A node of data/main has missed a swap of recs.}
      - alertname: LockstepDiskFilling
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: data, pod: main-0}
            exp_annotations: {summary: Pod data/main-0 has under 10% of its volume left.}
      - alertname: LockstepFilesDamaged
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: data, pod: main-0}
            exp_annotations: {summary: Pod data/main-0 found damaged files. They are replaced; check its disk.}

  - name: the readers' alerts
    interval: 1m
    input_series:
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="(none)", reason="Unauthenticated"}', values: 0+1x70}
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="ads", reason="Denied"}', values: 0+1x70}
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="shop", reason="UnknownStore"}', values: 0+1x70}
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="export", reason="OverLimit"}', values: 0+900x70}
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="once", reason="Denied"}', values: 0x10 5x60}
      - {series: 'lockstep_reader_refusals_total{namespace="data", store_cluster="main", reader="once", reason="UnknownStore"}', values: 0x10 5x60}
      - {series: 'lockstep_client_certificate_expiry_timestamp_seconds{namespace="data", store_cluster="main", pod="main-0"}', values: 500000x70}
      - {series: 'lockstep_client_certificate_expiry_timestamp_seconds{namespace="data", store_cluster="main", pod="main-1"}', values: 5000000x70}
      - {series: 'lockstep_client_certificate_expiry_timestamp_seconds{namespace="data", store_cluster="fine", pod="fine-0"}', values: 5000000x70}
      - {series: 'lockstep_client_certificate_expiry_timestamp_seconds{namespace="data", store_cluster="plain", pod="plain-0"}', values: 0x70}
    alert_rule_test:
      - {alertname: LockstepTokensRefused, eval_time: 14m}
      - alertname: LockstepTokensRefused
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: data, store_cluster: main, reader: (none)}
            exp_annotations: {summary: "data/main keeps refusing reader (none): its token is missing, unknown or for other stores."}
          - exp_labels: {severity: warning, namespace: data, store_cluster: main, reader: ads}
            exp_annotations: {summary: "data/main keeps refusing reader ads: its token is missing, unknown or for other stores."}
      - alertname: LockstepUnknownStore
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: data, store_cluster: main, reader: shop}
            exp_annotations: {summary: Reader shop keeps asking data/main for a store that it does not serve.}
      - alertname: LockstepClientCertificateExpiring
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main}
            exp_annotations: {summary: The certificate that data/main shows its readers ends within a week.}

  # A table's hits go with its store's swap.
  - interval: 1m
    input_series:
      - {series: 'lockstep_store_version{namespace="data", store_cluster="main", store="recs"}', values: 1x99 2x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="recs/users", result="hit"}', values: 0+900x99 89400+300x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="recs/users", result="miss"}', values: 0+100x99 10600+700x60}
    alert_rule_test:
      - alertname: LockstepHitRateFell
        eval_time: 110m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main, store: recs/users}
            exp_annotations:
              summary: Since its last swap, recs/users of data/main finds a fifth fewer of the keys that are read. Consider a rollback.

  # Three stores swap or lose hits at minute 100. Only the one that does both is an alert.
  - interval: 1m
    input_series:
      - {series: 'lockstep_store_version{namespace="data", store_cluster="main", store="both"}', values: 1x99 2x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="both", result="hit"}', values: 0+900x99 89400+300x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="both", result="miss"}', values: 0+100x99 10600+700x60}
      - {series: 'lockstep_store_version{namespace="data", store_cluster="main", store="unswapped"}', values: 1x160}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="unswapped", result="hit"}', values: 0+900x99 89400+300x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="unswapped", result="miss"}', values: 0+100x99 10600+700x60}
      - {series: 'lockstep_store_version{namespace="data", store_cluster="main", store="sound"}', values: 1x99 2x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="sound", result="hit"}', values: 0+900x99 89950+850x60}
      - {series: 'lockstep_keys_total{namespace="data", store_cluster="main", store="sound", result="miss"}', values: 0+100x99 10050+150x60}
    alert_rule_test:
      - {alertname: LockstepHitRateFell, eval_time: 99m}
      - alertname: LockstepHitRateFell
        eval_time: 110m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: data, store_cluster: main, store: both}
            exp_annotations:
              summary: Since its last swap, both of data/main finds a fifth fewer of the keys that are read. Consider a rollback.
