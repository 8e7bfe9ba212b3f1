# promtool test rules rules.test.yaml
rule_files: [rules.yaml]
tests:
  - name: a healthy server raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="shieldserve", instance="a"}', values: 1+0x40}
      - {series: 'shieldserve_device_up{instance="a", device="cuda:0"}', values: 1+0x40}
      - {series: 'shieldserve_config_valid{instance="a"}', values: 1+0x40}
      - {series: 'shieldserve_judgements_total{outcome="safe"}', values: 0+900x40}
      - {series: 'shieldserve_judgements_total{outcome="prompt_too_long"}', values: 0+100x40}
      - {series: 'shieldserve_cascade_decisions_total{cascade="c", decided_by="second"}', values: 0+100x40}
      - {series: 'shieldserve_cascade_decisions_total{cascade="c", decided_by="first_kept"}', values: 0+0x40}
      - {series: 'shieldserve_device_busy_seconds_total{instance="a", device="cuda:0"}', values: 0+30x40}
      - {series: 'shieldserve_queue_duration_seconds_bucket{model="m", le="0.1"}', values: 0+100x40}
      - {series: 'shieldserve_queue_duration_seconds_bucket{model="m", le="+Inf"}', values: 0+100x40}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 40m, exp_samples: []}
      - {expr: "shieldserve:unjudged:ratio5m", eval_time: 40m, exp_samples: [{labels: "shieldserve:unjudged:ratio5m", value: 0}]}

  - name: every trouble raises its alert
    interval: 1m
    input_series:
      - {series: 'up{job="shieldserve", instance="a"}', values: 0+0x40}
      - {series: 'shieldserve_device_up{instance="a", device="cuda:0"}', values: 0+0x40}
      - {series: 'shieldserve_config_valid{instance="a"}', values: 0+0x40}
      - {series: 'shieldserve_judgements_total{outcome="safe"}', values: 0+900x40}
      - {series: 'shieldserve_judgements_total{outcome="analyzer_unavailable"}', values: 0+20x40}
      - {series: 'shieldserve_device_busy_seconds_total{instance="a", device="cuda:0", model="m"}', values: 0+30x40}
      - {series: 'shieldserve_device_busy_seconds_total{instance="a", device="cuda:0", model="n"}', values: 0+29x40}
      - {series: 'shieldserve_queue_duration_seconds_bucket{model="m", le="1"}', values: 0+50x40}
      - {series: 'shieldserve_queue_duration_seconds_bucket{model="m", le="5"}', values: 0+100x40}
      - {series: 'shieldserve_queue_duration_seconds_bucket{model="m", le="+Inf"}', values: 0+100x40}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="ShieldserveDown"}', value: 1}
          - {labels: '{alertname="ShieldserveDeviceLost"}', value: 1}
          - {labels: '{alertname="ShieldserveNotJudging"}', value: 1}
          - {labels: '{alertname="ShieldserveQueueing"}', value: 1}
          - {labels: '{alertname="ShieldserveSaturated"}', value: 1}
          - {labels: '{alertname="ShieldserveConfigRefused"}', value: 1}

  - name: a namespace is down when all its replicas are dead or gone, whatever the others do
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="shieldserve", namespace="half", instance="a"}', values: 1+0x40}
      - {series: 'up{job="kubernetes-pods", app="shieldserve", namespace="half", instance="b"}', values: 0+0x40}
      - {series: 'up{job="kubernetes-pods", app="shieldserve", namespace="dead", instance="c"}', values: 1+0x9 0+0x30}
      - {series: 'up{job="kubernetes-pods", app="other", namespace="dead", instance="d"}', values: 1+0x40}
      - {series: 'up{job="gone/shieldserve", app="shieldserve", namespace="gone", instance="e"}', values: 1+0x9 stale}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="ShieldserveDown"}', eval_time: 9m, exp_samples: []}
      - expr: &down count by (namespace) (ALERTS{alertname="ShieldserveDown", alertstate="firing"})
        eval_time: 11m
        exp_samples: &both
          - {labels: '{namespace="dead"}', value: 1}
          - {labels: '{namespace="gone"}', value: 1}
      - {expr: *down, eval_time: 40m, exp_samples: *both}

  - name: a server that was never found is down
    interval: 1m
    input_series:
      - {series: 'up{job="kubernetes-pods", app="other"}', values: 1+0x40}
    promql_expr_test:
      - {expr: *down, eval_time: 2m, exp_samples: [{labels: "{}", value: 1}]}

  - name: the last server stays down when it is no longer remembered
    interval: 1m
    input_series:
      - {series: 'up{app="shieldserve", namespace="gone"}', values: 1 stale}
    promql_expr_test:
      - {expr: *down, eval_time: 25h, exp_samples: [{labels: "{}", value: 1}]}

  - name: replicas that answer scrapes and never finish loading are not ready
    interval: 1m
    input_series:
      - {series: 'up{app="shieldserve", namespace="stuck", instance="a"}', values: 1+0x40}
      - {series: 'up{app="shieldserve", namespace="growing", instance="b"}', values: 1+0x40}
      - {series: 'up{app="shieldserve", namespace="growing", instance="c"}', values: 1+0x40}
      - {series: 'shieldserve_device_up{namespace="growing", instance="b"}', values: 1+0x40}
    promql_expr_test:
      - expr: count by (alertname, namespace) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{alertname="ShieldserveNotReady", namespace="stuck"}', value: 1}]

  - name: any error code raises an alert, with no safe series at all
    interval: 1m
    input_series:
      - {series: 'shieldserve_judgements_total{model="m", tenant="a", outcome="analyzer_unavailable"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="m", tenant="b", outcome="inference_failed"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="m", tenant="c", outcome="rate_limited"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="none", tenant="d", outcome="model_not_found"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="none", tenant="none", outcome="unauthorized"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="m", tenant="f", outcome="invalid_request"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="m", tenant="g", outcome="prompt_too_long"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{model="m", tenant="h", outcome="a_new_code"}', values: 0+60x40}
    promql_expr_test:
      - expr: &unjudged count by (namespace, tenant) (ALERTS{alertname="ShieldserveTenantUnjudged", alertstate="firing"})
        eval_time: 12m
        exp_samples:
          - {labels: '{tenant="a"}', value: 1}
          - {labels: '{tenant="b"}', value: 1}
          - {labels: '{tenant="c"}', value: 1}
          - {labels: '{tenant="d"}', value: 1}
          - {labels: '{tenant="none"}', value: 1}
          - {labels: '{tenant="f"}', value: 1}
          - {labels: '{tenant="g"}', value: 1}
          - {labels: '{tenant="h"}', value: 1}

  - name: a small tenant is not hidden by a big one, by its namesake elsewhere, or by calls with nothing to judge
    interval: 1m
    input_series:
      - {series: 'shieldserve_judgements_total{namespace="a", tenant="big", outcome="safe"}', values: 0+60000x40}
      - {series: 'shieldserve_judgements_total{namespace="b", tenant="small", outcome="safe"}', values: 0+60000x40}
      - {series: 'shieldserve_judgements_total{namespace="a", tenant="small", outcome="not_judged"}', values: 0+100x40}
      - {series: 'shieldserve_judgements_total{namespace="a", tenant="small", outcome="safe"}', values: 0+2x40}
      - {series: 'shieldserve_judgements_total{namespace="a", tenant="small", outcome="model_not_found"}', values: 0+1x40}
    alert_rule_test:
      - alertname: ShieldserveTenantUnjudged
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, tenant: small}
            exp_annotations: {summary: "Over 20% of the texts of tenant small get no verdict. The dashboard shows the error codes."}

  - name: verdicts, calls with nothing to judge and one stray error raise nothing
    interval: 1m
    input_series:
      - {series: 'shieldserve_judgements_total{tenant="a", outcome="unsafe"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{tenant="b", outcome="labelled"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{tenant="c", outcome="not_judged"}', values: 0+60x40}
      - {series: 'shieldserve_judgements_total{tenant="none", outcome="unauthorized"}', values: 1+0x9 2+0x30}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname=~"ShieldserveTenantUnjudged|ShieldserveNotJudging", alertstate="firing"}[40m])
        eval_time: 40m
        exp_samples: []

  - name: faults in one namespace are not hidden by another
    interval: 1m
    input_series:
      - {series: 'shieldserve_judgements_total{namespace="a", outcome="safe"}', values: 0+60000x40}
      - {series: 'shieldserve_judgements_total{namespace="b", outcome="safe"}', values: 0+90x40}
      - {series: 'shieldserve_judgements_total{namespace="b", outcome="inference_failed"}', values: 0+10x40}
    promql_expr_test:
      - expr: count by (namespace) (ALERTS{alertname="ShieldserveNotJudging", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{namespace="b"}', value: 1}]

  - name: one kept verdict raises an alert, even before a replica's first scrape, and a restart or a gap does not
    interval: 1m
    input_series:
      - {series: 'shieldserve_cascade_decisions_total{cascade="once", decided_by="first_kept"}', values: 0+0x19 1+0x20}
      - {series: 'shieldserve_cascade_decisions_total{cascade="early", decided_by="first_kept"}', values: _x20 1+0x20}
      - {series: 'shieldserve_cascade_decisions_total{cascade="restarted", decided_by="first_kept"}', values: 3+0x19 0+0x20}
      - {series: 'shieldserve_cascade_decisions_total{cascade="gap", decided_by="first_kept"}', values: 3+0x4 stale _x9 3+0x25}
    promql_expr_test:
      - {expr: &kept 'count by (cascade) (ALERTS{alertname="ShieldserveCascadeKeptFirst", alertstate="firing"})', eval_time: 19m, exp_samples: []}
      - expr: *kept
        eval_time: 20m
        exp_samples:
          - {labels: '{cascade="once"}', value: 1}
          - {labels: '{cascade="early"}', value: 1}
      - {expr: *kept, eval_time: 31m, exp_samples: []}

  - name: a screen that misses more than its bound raises an alert, and a single miss does not
    interval: 1m
    input_series:
      - {series: 'shieldserve_screen_max_miss{model="within"}', values: 0.01+0x360}
      - {series: 'shieldserve_screen_decisions_total{model="within", outcome="cleared"}', values: 0+100000x360}
      - {series: 'shieldserve_screen_audits_total{model="within", outcome="agreed"}', values: 0+999x360}
      - {series: 'shieldserve_screen_audits_total{model="within", outcome="missed"}', values: 0+1x360}
      - {series: 'shieldserve_screen_flags_total{model="within"}', values: 0+20000x360}
      - {series: 'shieldserve_screen_max_miss{model="drifted"}', values: 0.01+0x360}
      - {series: 'shieldserve_screen_decisions_total{model="drifted", outcome="cleared"}', values: 0+100000x360}
      - {series: 'shieldserve_screen_audits_total{model="drifted", outcome="agreed"}', values: 0+999x360}
      - {series: 'shieldserve_screen_audits_total{model="drifted", outcome="missed"}', values: 0+1x360}
      - {series: 'shieldserve_screen_flags_total{model="drifted"}', values: 0+1000x360}
      - {series: 'shieldserve_screen_max_miss{model="unlucky"}', values: 0.01+0x360}
      - {series: 'shieldserve_screen_decisions_total{model="unlucky", outcome="cleared"}', values: 0+100000x360}
      - {series: 'shieldserve_screen_audits_total{model="unlucky", outcome="agreed"}', values: 0+999x360}
      - {series: 'shieldserve_screen_audits_total{model="unlucky", outcome="missed"}', values: 0+0x100 1+0x260}
      - {series: 'shieldserve_screen_flags_total{model="unlucky"}', values: 0+1x360}
    promql_expr_test:
      - expr: count by (model) (ALERTS{alertname="ShieldserveScreenMisses", alertstate="firing"})
        eval_time: 6h
        exp_samples: [{labels: '{model="drifted"}', value: 1}]

  - name: a rate limit store that is down or keeps being slow raises an alert, and one that restarts does not
    interval: 1m
    input_series:
      - {series: 'shieldserve_rate_limit_store_up{instance="down"}', values: 1+0x9 0+0x10}
      - {series: 'shieldserve_rate_limit_fallbacks_total{instance="down"}', values: 0+0x20}
      - {series: 'shieldserve_rate_limit_store_up{instance="slow"}', values: 1+0x20}
      - {series: 'shieldserve_rate_limit_fallbacks_total{instance="slow"}', values: 0+0x9 50+50x10}
      - {series: 'shieldserve_rate_limit_store_up{instance="restarted"}', values: 1+0x9 0 1+0x9}
      - {series: 'shieldserve_rate_limit_fallbacks_total{instance="restarted"}', values: 0+0x9 50+0x10}
    promql_expr_test:
      - {expr: &store 'count by (instance) (ALERTS{alertname="ShieldserveRateLimitStoreDown", alertstate="firing"})', eval_time: 14m, exp_samples: []}
      - expr: *store
        eval_time: 15m
        exp_samples:
          - {labels: '{instance="down"}', value: 1}
          - {labels: '{instance="slow"}', value: 1}
