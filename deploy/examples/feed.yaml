# Keeps the store `recs` following a table or a folder. The Secret holds the cloud's usual variables.
apiVersion: lockstep.dev/v1alpha1
kind: StoreFeed
metadata:
  name: recs
spec:
  cluster: main
  input: {url: s3://datasets/exports/recs}
  key: [key]
  value: [value]
  output: s3://datasets/recs
  secretRef: {name: datasets-writer}
  every: 5m
  maxAge: 26h
