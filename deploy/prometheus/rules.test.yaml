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
