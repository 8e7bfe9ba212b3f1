# A StatefulSet, so that each replica keeps a cache volume of its own and needs no shared storage.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: shieldserve}
spec:
  # KEDA sets the number of replicas.
  serviceName: shieldserve-pods
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: shieldserve}
  template:
    metadata:
      # The alert rules find the replicas by this label.
      labels: {app: shieldserve}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      # The Service's link variables would include SHIELDSERVE_PORT, which is also one of ours.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The drain delay and a request's deadline, with some to spare.
      terminationGracePeriodSeconds: 50
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: shieldserve}
      containers:
        - name: shieldserve
          image: shieldserve
          args: [serve, --device, cuda, --config, /etc/shieldserve/shieldserve.toml, --drain-delay-ms, "10000"]
          env:
            - name: HF_TOKEN
              valueFrom:
                secretKeyRef: {name: shieldserve, key: hf-token}
            - name: SHIELDSERVE_API_KEY
              valueFrom:
                secretKeyRef: {name: shieldserve, key: api-key}
            # For a store of your own, take this from the secret, since its URL holds the password.
            - name: SHIELDSERVE_RATE_LIMIT_STORE
              value: redis://shieldserve-valkey:6379
          ports:
            - {name: http, containerPort: 8080}
          resources:
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 8Gi, nvidia.com/gpu: 1}
          # /health answers during the download and the load, so no start-up probe is needed.
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /cache}
            # No subPath: such a mount never sees an update.
            - {name: config, mountPath: /etc/shieldserve, readOnly: true}
      volumes:
        - name: config
          configMap: {name: shieldserve}
  volumeClaimTemplates:
    - metadata: {name: cache}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Enough for 2b. 9b needs 30Gi, and 27b 70Gi.
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata: {name: shieldserve}
spec:
  selector: {app: shieldserve}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: v1
kind: Service
metadata: {name: shieldserve-pods}
spec:
  clusterIP: None
  selector: {app: shieldserve}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: shieldserve}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: shieldserve}
