# Needs KEDA, and a Prometheus that scrapes the pods. Each threshold is a target for one replica.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {name: shieldserve}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: StatefulSet, name: shieldserve}
  minReplicaCount: 2
  maxReplicaCount: 8
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        # A replica may take minutes to get back: a node, an image and the weights.
        scaleDown: {stabilizationWindowSeconds: 900}
  triggers:
    - type: prometheus
      name: queued-tokens
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: sum(avg_over_time(shieldserve_queued_tokens[1m]))
        # Two full passes.
        threshold: "16384"
    - type: prometheus
      name: busy-time
      metadata:
        serverAddress: http://prometheus.monitoring.svc:9090
        query: sum(rate(shieldserve_device_busy_seconds_total[2m]))
        threshold: "0.8"
