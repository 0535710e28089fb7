# Prometheus rules. They need the labels namespace, cache and node on the agents' series, as the chart's PodMonitor adds.
groups:
  - name: datacache
    rules:
      - record: cache:datacache_hit_ratio:rate30m
        expr: |
          1 - (
            sum by (namespace, cache) (rate(datacache_served_bytes_total{source="origin"}[30m]))
            + sum by (namespace, cache) (rate(datacache_peer_missed_bytes_total[30m]))
          ) / (sum by (namespace, cache) (rate(datacache_served_bytes_total[30m])) > 1048576)

      - alert: DataCacheHitRatioFalling
        expr: cache:datacache_hit_ratio:rate30m < avg_over_time(cache:datacache_hit_ratio:rate30m[1d]) - 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The hit ratio of {{ $labels.namespace }}/{{ $labels.cache }} is 25 points below the last day's.
          runbook: docs/troubleshooting.md#datacachehitratiofalling

      - alert: DataCacheThrashing
        expr: |
          sum by (namespace, cache) (increase(datacache_block_cache_written_bytes_total[1h]))
            > (sum by (namespace, cache) (datacache_block_cache_capacity_bytes) > 0)
          and cache:datacache_hit_ratio:rate30m < 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.cache }} rewrites itself every hour, and misses most reads.'
          runbook: docs/troubleshooting.md#datacachethrashing

      - alert: DataCacheDiskSick
        expr: |
          sum by (namespace, cache, node) (datacache_disks_out_of_use) > 0
          or sum by (namespace, cache, node) (increase(datacache_disk_failures_total[30m])) > 2
          or sum by (namespace, cache, node) (increase(datacache_block_cache_corruptions_total[30m])) > 10
          or max by (namespace, cache, node) (avg_over_time(datacache_disk_slow[30m])) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A disk of {{ $labels.namespace }}/{{ $labels.cache }} on {{ $labels.node }} is failing or slow.
          runbook: docs/troubleshooting.md#datacachedisksick

      - alert: DataCacheOriginErrors
        expr: |
          sum by (namespace, cache) (rate(datacache_origin_failures_total[5m]))
            / sum by (namespace, cache) (rate(datacache_origin_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: More than 5% of the origin requests of {{ $labels.namespace }}/{{ $labels.cache }} fail.
          runbook: docs/troubleshooting.md#datacacheoriginerrors

      # A rollout takes one agent at a time, so a single one counts only after longer.
      - alert: DataCacheAgentsDown
        expr: max by (namespace, cache) (datacache_agents_desired - datacache_agents_ready + datacache_agents_lost) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Some agents of {{ $labels.namespace }}/{{ $labels.cache }} are not ready.
          runbook: docs/troubleshooting.md#datacacheagentsdown

      - alert: DataCacheAgentsDown
        expr: max by (namespace, cache) (datacache_agents_ready == 0 and datacache_agents_desired + datacache_agents_lost > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No agent of {{ $labels.namespace }}/{{ $labels.cache }} is ready, so reads fail.
          runbook: docs/troubleshooting.md#datacacheagentsdown

      - alert: DataCacheNeedsAttention
        expr: max by (namespace, cache, condition) (datacache_condition{condition=~"Stalled|Degraded"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.cache }} is {{ $labels.condition }}.'
          runbook: docs/troubleshooting.md#datacacheneedsattention

      - alert: DataCacheWarmUpStuck
        expr: |
          max by (namespace, cache, warm_up) (datacache_warm_up_busy) == 1
          unless max by (namespace, cache, warm_up) (changes(datacache_warm_up_warmed_bytes[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The WarmUpJob {{ $labels.namespace }}/{{ $labels.warm_up }} makes no progress.
          runbook: docs/troubleshooting.md#datacachewarmupstuck

      - alert: DataCacheOperatorDown
        expr: absent(datacache_operator_leader == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No operator leads. The agents serve, but nothing changes and no status is written.
          runbook: docs/troubleshooting.md#datacacheoperatordown
