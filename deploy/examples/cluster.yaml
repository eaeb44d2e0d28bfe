apiVersion: lockstep.dev/v1alpha1
kind: StoreCluster
metadata:
  name: main
spec:
  nodes: 3
  storage:
    size: 10Gi
  sources:
    - prefix: s3://datasets/
      secretRef:
        name: datasets # holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION
