# Prometheus rules. Node series need the labels namespace, pod and store_cluster, as the ServiceMonitor sets them.
groups:
  - name: lockstep
    rules:
      - alert: LockstepStalled
        expr: max by (kind, object_namespace, name, reason) (lockstep_operator_stalled) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.object_namespace }}/{{ $labels.name }} is stalled: {{ $labels.reason }}"
      - alert: LockstepFeedStale
        expr: max by (object_namespace, name) (lockstep_operator_stale) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The data of StoreFeed {{ $labels.object_namespace }}/{{ $labels.name }} is older than its maxAge.
      - alert: LockstepOperatorDown
        expr: absent(lockstep_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No operator leads. Reads go on, but nothing swaps.
      - alert: LockstepAuthorityExpiring
        expr: max by (object_namespace, name) (lockstep_operator_authority_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: The certificate authority of {{ $labels.object_namespace }}/{{ $labels.name }} ends within a week.
      - alert: LockstepReadsFailing
        # The other codes are the reader's own mistakes.
        expr: |
          sum by (namespace, store_cluster) (rate(lockstep_read_errors_total{code=~"Unavailable|DataLoss|Internal|ResourceExhausted"}[5m]))
            > 0.01 * sum by (namespace, store_cluster) (rate(lockstep_read_duration_seconds_count[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of the reads of {{ $labels.namespace }}/{{ $labels.store_cluster }} fail.
      - alert: LockstepTokensRefused
        expr: sum by (namespace, store_cluster, reader) (rate(lockstep_reader_refusals_total{reason=~"Unauthenticated|Denied"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.store_cluster }} keeps refusing reader {{ $labels.reader }}: its token is missing, unknown or for other stores."
      - alert: LockstepUnknownStore
        expr: sum by (namespace, store_cluster, reader) (rate(lockstep_reader_refusals_total{reason="UnknownStore"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Reader {{ $labels.reader }} keeps asking {{ $labels.namespace }}/{{ $labels.store_cluster }} for a store that it does not serve.
      - alert: LockstepClientCertificateExpiring
        # It is 0 without TLS.
        expr: min by (namespace, store_cluster) (lockstep_client_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        for: 1h
        labels: {severity: critical}
        annotations:
          summary: The certificate that {{ $labels.namespace }}/{{ $labels.store_cluster }} shows its readers ends within a week.
      - alert: LockstepHitRateFell
        # Against the time before the swap, for tables with more than a key a second. `whole` is a table's store.
        expr: |
          max without (whole) (
            label_replace(
              sum by (namespace, store_cluster, store) (rate(lockstep_keys_total{result="hit"}[5m]))
                  / (sum by (namespace, store_cluster, store) (rate(lockstep_keys_total[5m])) > 1)
                < 0.8 * sum by (namespace, store_cluster, store) (rate(lockstep_keys_total{result="hit"}[30m] offset 1h))
                  / sum by (namespace, store_cluster, store) (rate(lockstep_keys_total[30m] offset 1h)),
              "whole", "$1", "store", "([^/]*).*")
            and on (namespace, store_cluster, whole)
              label_replace(changes(lockstep_store_version[1h]) > 0, "whole", "$1", "store", "(.*)")
          )
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Since its last swap, {{ $labels.store }} of {{ $labels.namespace }}/{{ $labels.store_cluster }} finds a fifth fewer of the keys that are read. Consider a rollback.
      - alert: LockstepNodeUnready
        expr: lockstep_ready == 0 or up{store_cluster!=""} == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pod {{ $labels.namespace }}/{{ $labels.pod }} is not ready, so its partitions lack a replica.
      - alert: LockstepSettingsInvalid
        expr: max by (namespace, store_cluster) (lockstep_settings_faults) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A token or the certificate of {{ $labels.namespace }}/{{ $labels.store_cluster }} is not valid. A pod that restarts cannot start without a certificate.
      - alert: LockstepNodeLost
        # A pod that does not exist or is not scheduled is no target, so `up` says nothing of it.
        expr: max by (object_namespace, name) (lockstep_operator_lost_nodes) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A pod of {{ $labels.object_namespace }}/{{ $labels.name }} is missing or unscheduled, so its partitions lack a replica.
      - alert: LockstepNodesDisagree
        expr: |
          max by (namespace, store_cluster, store) (lockstep_store_epoch)
            > min by (namespace, store_cluster, store) (lockstep_store_epoch)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A node of {{ $labels.namespace }}/{{ $labels.store_cluster }} has missed a swap of {{ $labels.store }}.
      - alert: LockstepDiskFilling
        expr: lockstep_disk_free_bytes / (lockstep_disk_free_bytes + lockstep_disk_used_bytes) < 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Pod {{ $labels.namespace }}/{{ $labels.pod }} has under 10% of its volume left.
      - alert: LockstepFilesDamaged
        expr: increase(lockstep_damaged_files_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Pod {{ $labels.namespace }}/{{ $labels.pod }} found damaged files. They are replaced; check its disk.
