# Applies the StoreClusters and StoreVersions in a repository's stores/ folder.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: stores
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example/ml/data.git
    targetRevision: main
    path: stores
  destination:
    server: https://kubernetes.default.svc
    namespace: data
  syncPolicy:
    automated:
      prune: true
    syncOptions:
      # Argo CD otherwise prunes before it applies, and a store would have no StoreVersion in between.
      - PruneLast=true
