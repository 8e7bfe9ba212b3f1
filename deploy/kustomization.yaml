# kubectl create secret generic shieldserve --from-literal=hf-token=... --from-literal=api-key=...
# kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes/server.yaml, kubernetes/autoscaling.yaml]
images:
  - {name: shieldserve, newName: registry.example/shieldserve, newTag: 0.1.0}
configMapGenerator:
  - name: shieldserve
    files: [shieldserve.toml]
    # With a fixed name, a change reaches the running pods and restarts none.
    options: {disableNameSuffixHash: true}
