# The replicas share tenants' rate limits here. It holds at most a minute's counts, so it keeps nothing on disk, and while
# it restarts each replica counts on its own.
apiVersion: apps/v1
kind: Deployment
metadata: {name: shieldserve-valkey}
spec:
  # With two at once, some replicas would count in each.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: shieldserve-valkey}
  template:
    metadata:
      labels: {app: shieldserve-valkey}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: valkey
          image: valkey/valkey:8.1
          args: [valkey-server, --save, "", --maxmemory, 64mb]
          ports:
            - {name: redis, containerPort: 6379}
          resources:
            requests: {cpu: 250m, memory: 64Mi}
            limits: {memory: 128Mi}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata: {name: shieldserve-valkey}
spec:
  selector: {app: shieldserve-valkey}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
# It has no password, so only the replicas may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: shieldserve-valkey}
spec:
  podSelector:
    matchLabels: {app: shieldserve-valkey}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: shieldserve}
      ports:
        - {port: 6379}
