# ./copy-rules writes this file from ../prometheus/rules.yaml. Edit that one.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {name: shieldserve}
spec:
  # Every rule keeps the namespace, so that a healthy installation cannot hide a broken one.
  groups:
    - name: shieldserve
      rules:
        # On Kubernetes the job's name is not ours to choose, but the pods' label `app` is.
        - record: shieldserve:replicas_up:sum
          expr: sum by (namespace) (up{app="shieldserve"} or up{job="shieldserve"})

        # These two go by outcome and not by status, because the fail-open routes answer an error with a 200 that blocks.
        # This one is the share of texts that a fault of the server left without a verdict.
        - record: shieldserve:unjudged:ratio5m
          expr: |
            (
              sum by (namespace) (rate(shieldserve_judgements_total{outcome=~"analyzer_unavailable|inference_failed"}[5m]))
              or 0 * sum by (namespace) (rate(shieldserve_judgements_total[5m]))
            )
            / sum by (namespace) (rate(shieldserve_judgements_total{outcome!="not_judged"}[5m]))

        # This one counts every error of each tenant. It lists the outcomes that are no error, so a new code counts too.
        - record: shieldserve:tenant_unjudged:ratio5m
          expr: |
            (
              sum by (namespace, tenant) (rate(shieldserve_judgements_total{outcome!~"safe|unsafe|labelled|embedded|not_judged"}[5m]))
              or 0 * sum by (namespace, tenant) (rate(shieldserve_judgements_total[5m]))
            )
            / sum by (namespace, tenant) (rate(shieldserve_judgements_total{outcome!="not_judged"}[5m]))

        # A new series counts in full, because increase() misses what a replica counted before its first scrape.
        - record: shieldserve:cascade_decisions:increase10m
          expr: |
            sum by (namespace, cascade, decided_by) (
              (shieldserve_cascade_decisions_total unless last_over_time(shieldserve_cascade_decisions_total[1h] offset 10m))
              or increase(shieldserve_cascade_decisions_total[10m])
            )

        # The audits say what share of the cleared texts the model would have flagged. Without an audit, the ratio is absent.
        - record: shieldserve:screen_misses:estimate6h
          expr: |
            sum by (namespace, model) (increase(shieldserve_screen_decisions_total{outcome="cleared"}[6h]))
            * sum by (namespace, model) (increase(shieldserve_screen_audits_total{outcome="missed"}[6h]))
            / (sum by (namespace, model) (increase(shieldserve_screen_audits_total[6h])) > 0)

        # Those misses as a share of the flags among all that the screen looked at, which is what its bound is about.
        - record: shieldserve:screen_missed:ratio6h
          expr: |
            shieldserve:screen_misses:estimate6h
            / clamp_min(shieldserve:screen_misses:estimate6h + sum by (namespace, model) (increase(shieldserve_screen_flags_total[6h])), 1)

        - record: shieldserve:device_busy:ratio5m
          expr: sum by (namespace, instance, device) (rate(shieldserve_device_busy_seconds_total[5m]))

        - record: shieldserve:queue_duration_seconds:p95
          expr: histogram_quantile(0.95, sum by (le, namespace, model) (rate(shieldserve_queue_duration_seconds_bucket[5m])))

        # The cases are, in order: every replica is dead, a namespace lost its pods in the last day, and there is no target at all.
        - alert: ShieldserveDown
          expr: |
            shieldserve:replicas_up:sum == 0
            or (max_over_time(shieldserve:replicas_up:sum[1d]) unless shieldserve:replicas_up:sum)
            or absent_over_time(shieldserve:replicas_up:sum[1d])
          for: 1m
          labels: {severity: critical}
          annotations: {summary: "No replica answers. Clients that fail open are letting everything through."}

        # A replica that is loading answers scrapes, but gets no requests from a Service, so it counts no errors.
        - alert: ShieldserveNotReady
          expr: shieldserve:replicas_up:sum > 0 unless on (namespace) shieldserve_device_up
          for: 15m
          labels: {severity: critical}
          annotations: {summary: "No replica has loaded its models. Read the log."}

        - alert: ShieldserveDeviceLost
          expr: min by (namespace, instance, device) (shieldserve_device_up) == 0
          labels: {severity: critical}
          annotations: {summary: "{{ $labels.device }} of {{ $labels.instance }} was given up. Check the card, and restart the server."}

        - alert: ShieldserveNotJudging
          expr: shieldserve:unjudged:ratio5m > 0.01
          for: 5m
          labels: {severity: critical}
          annotations: {summary: "Over 1% of texts are refused for load or fail. Add replicas, or read the log."}

        # It waits for longer than the ratio's window, so that one stray call of an idle tenant does not raise it.
        - alert: ShieldserveTenantUnjudged
          expr: shieldserve:tenant_unjudged:ratio5m > 0.2
          for: 10m
          labels: {severity: critical}
          annotations: {summary: "Over 20% of the texts of tenant {{ $labels.tenant }} get no verdict. The dashboard shows the error codes."}

        - alert: ShieldserveCascadeKeptFirst
          expr: shieldserve:cascade_decisions:increase10m{decided_by="first_kept"} > 0
          labels: {severity: warning}
          annotations: {summary: "The second model of {{ $labels.cascade }} failed, so an unsure verdict of the first was kept. Read the log."}

        # It takes three audited misses, because a single one stands for a hundred at the default share of audits.
        - alert: ShieldserveScreenMisses
          expr: |
            shieldserve:screen_missed:ratio6h > 2 * max by (namespace, model) (shieldserve_screen_max_miss)
            and sum by (namespace, model) (increase(shieldserve_screen_audits_total{outcome="missed"}[6h])) >= 3
          labels: {severity: warning}
          annotations: {summary: "The screen of {{ $labels.model }} misses over twice its bound. Calibrate it on recent traffic, or remove it."}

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

        # A store that is only slow comes and goes between scrapes, which the counter shows.
        - alert: ShieldserveRateLimitStoreDown
          expr: shieldserve_rate_limit_store_up == 0 or increase(shieldserve_rate_limit_fallbacks_total[3m]) > 0
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "{{ $labels.instance }} counts rate limits on its own, so tenants get more than theirs. Its log has the cause."}

        - alert: ShieldserveConfigRefused
          expr: shieldserve_config_valid == 0
          for: 1m
          labels: {severity: warning}
          annotations: {summary: "{{ $labels.instance }} runs on older settings and would not survive a restart. Its log names the line."}
