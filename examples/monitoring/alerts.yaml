# Prometheus alert rules. The names assume the `cache` tag, which Istio and envoy/envoy.yaml both set up.
groups:
  - name: tenure
    rules:
      - alert: TenureSettingsRefused
        expr: sum by (cache) (rate(tenure_reason_invalid_settings[5m])) > 0
        annotations:
          summary: Requests pass {{ $labels.cache }} by, since its settings are refused or its token is missing. The proxy's log says why.
      - alert: TenureWorkerFailed
        expr: max by (cache) (tenure_failed_workers) > 0
        for: 1m
        annotations:
          summary: The filter of {{ $labels.cache }} has failed on some worker, so that proxy caches nothing. Restart the proxy.
      - alert: TenureWritesUnconfirmed
        expr: sum by (cache) (rate(tenure_writes_unconfirmed[5m])) > 0
        for: 5m
        annotations:
          summary: Writes to {{ $labels.cache }} are answered before caches have heard of them.
      - alert: TenureSidecarUnreachable
        expr: sum by (cache) (rate(tenure_sidecar_failures[5m])) > 0
        for: 10m
        annotations:
          summary: The cache {{ $labels.cache }} cannot reach the sidecar, so it uses no leases and hears no purges.
      - alert: TenureCachesLapsing
        expr: sum(rate(tenure_sidecar_lapses_total[5m])) > 0
        for: 15m
        annotations:
          summary: Some cache keeps failing to acknowledge, and each time a write waits a volume lease.
      - alert: TenureCacheTooSmall
        expr: >
          sum by (cache) (rate(tenure_evictions[30m]))
          - sum by (cache) (rate(tenure_hits[30m])) > 0
        for: 1h
        annotations:
          summary: The cache {{ $labels.cache }} evicts more than it hits. `tenure simulate` tells what capacity would help.
