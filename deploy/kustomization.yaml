# kubectl create secret generic shieldserve --namespace default --from-literal=hf-token=... --from-literal=api-key=...
# kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

# Choose the namespace here and not with kubectl, because KEDA's queries must name it too.
namespace: default

resources: [kubernetes/server.yaml, kubernetes/autoscaling.yaml, kubernetes/rate-limit-store.yaml]

# With Prometheus Operator, uncomment the next line.
# components: [prometheus-operator]

images:
  - {name: shieldserve, newName: registry.example/shieldserve, newTag: 0.1.0}

configMapGenerator:
  - name: shieldserve
    files: [shieldserve.toml]
    # With a fixed name, a change reaches the running pods and restarts none.
    options: {disableNameSuffixHash: true}

# This writes the namespace between the first two quotes of each of KEDA's queries.
replacements:
  - source: {kind: StatefulSet, name: shieldserve, fieldPath: metadata.namespace}
    targets:
      - select: {kind: ScaledObject, name: shieldserve}
        fieldPaths: [spec.triggers.*.metadata.query]
        options: {delimiter: '"', index: 1}
