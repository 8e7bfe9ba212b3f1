# Each alert is one query and one comparison, so that a test can run the query alone.
groups:
  - name: shieldserve
    rules:
      # By outcome and not by status: the jailbreak rail's errors are answered with 200.
      - record: shieldserve:unjudged:ratio5m
        expr: |
          (sum(rate(shieldserve_judgements_total{outcome=~"analyzer_unavailable|inference_failed"}[5m])) or vector(0))
            / sum(rate(shieldserve_judgements_total[5m]))
      - record: shieldserve:device_busy:ratio5m
        expr: sum by (instance, device) (rate(shieldserve_device_busy_seconds_total[5m]))
      - record: shieldserve:queue_duration_seconds:p95
        expr: histogram_quantile(0.95, sum by (le, model) (rate(shieldserve_queue_duration_seconds_bucket[5m])))

      - alert: ShieldserveDown
        expr: (sum(up{job="shieldserve"}) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No replica answers. Clients that fail open are letting everything through."}
      - alert: ShieldserveDeviceLost
        expr: min by (instance, device) (shieldserve_device_up) == 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.device }} of {{ $labels.instance }} was given up. Check the card, and restart the server."}
      - alert: ShieldserveNotJudging
        expr: shieldserve:unjudged:ratio5m > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 1% of texts are refused for load or fail. Add replicas, or read the log."}
      - alert: ShieldserveQueueing
        expr: shieldserve:queue_duration_seconds:p95 > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Texts wait over a second for {{ $labels.model }}. Add replicas."}
      - alert: ShieldserveSaturated
        expr: shieldserve:device_busy:ratio5m > 0.95
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.device }} of {{ $labels.instance }} has no time to spare."}
      - alert: ShieldserveConfigRefused
        expr: shieldserve_config_valid == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} runs on older settings and would not survive a restart. Its log names the line."}
