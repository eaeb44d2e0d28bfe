# A model whose tables are swapped as one, and its next version on a channel.
apiVersion: lockstep.dev/v1alpha1
kind: StoreVersion
metadata:
  name: ranker
spec:
  cluster: main
  version: 42
  checks: {maxLostKeysPercent: 5} # for each table
  tables:
    users:
      source: {url: s3://datasets/users/42}
    items:
      source: {url: s3://datasets/items/41}
      everyNode: true
      checks: {minRecords: 1000}
---
apiVersion: lockstep.dev/v1alpha1
kind: StoreVersion
metadata:
  name: ranker-candidate
spec:
  cluster: main
  store: ranker
  version: 43
  channel: candidate # remove this line to promote it
  checks: {maxLostKeysPercent: 5}
  tables:
    users:
      source: {url: s3://datasets/users/43}
    items:
      source: {url: s3://datasets/items/41} # unchanged, so it is not fetched again
      everyNode: true
      checks: {minRecords: 1000}
