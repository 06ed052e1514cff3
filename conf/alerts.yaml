# Prometheus alert rules for Harepost, scraped under the job name "harepost".
groups:
  - name: harepost
    rules:
      - alert: HarepostDown
        expr: up{job="harepost"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Harepost on {{ $labels.instance }} does not answer."}
      - alert: HarepostStoreDown
        expr: harepost_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The store of {{ $labels.instance }} does not work, so new jobs are refused."}
      - alert: HarepostSourceDown
        expr: harepost_source_up{source!="main"} == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Source {{ $labels.source }} is not connected."}
      - alert: HarepostWarning
        # Harepost cannot see whether a policy has cured a foreign queue, so that warning stays.
        expr: harepost_warnings{kind!="foreign_queue"} > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Jobs are at risk or held up ({{ $labels.kind }}). /api/v1/status has the cure."}
      - alert: HarepostDroppingDeadLetters
        expr: increase(harepost_skipped_total{kind="dead_letter"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Dead letters are dropped, since there is no queue for them."}
      - alert: HarepostFallingBehind
        expr: min_over_time(harepost_jobs_backlog[10m]) > 1000 and deriv(harepost_jobs_backlog[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Jobs come faster than they are delivered."}
      - alert: HarepostDestinationFailing
        expr: harepost_breaker_open == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.destination }} has been failing for ten minutes."}
      - alert: HarepostDeadLetters
        expr: sum by (source, outcome) (increase(harepost_jobs_total{outcome!~"delivered|cancelled"}[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "Jobs from {{ $labels.source }} have ended as {{ $labels.outcome }}."}
      - alert: HarepostPausedForLong
        expr: harepost_pauses > 0
        for: 6h
        labels: {severity: warning}
        annotations: {summary: "A destination is still paused, while its jobs' deadlines go on running."}
      - alert: HarepostHistorySkipping
        expr: increase(harepost_history_skipped_total[15m]) > 0
        labels: {severity: info}
        annotations: {summary: "History is down or behind. Deliveries go on."}
