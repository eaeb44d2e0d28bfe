# Applies the StoreClusters and StoreVersions in a repository's stores/ folder, and waits for each swap.
apiVersion: source.toolkit.fluxcd.io/v1
kind: GitRepository
metadata:
  name: data
  namespace: flux-system
spec:
  url: https://git.example/ml/data.git
  ref:
    branch: main
  interval: 1m
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: stores
  namespace: flux-system
spec:
  sourceRef:
    kind: GitRepository
    name: data
  path: ./stores
  targetNamespace: data
  interval: 10m
  prune: true
  wait: true
  timeout: 1h # longer than your longest fetch; a Stalled version fails at once
