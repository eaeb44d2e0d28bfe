# Generated from operator/src/resources. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: stores.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: Store
    plural: stores
    singular: store
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.version
      name: Version
      type: integer
    - jsonPath: .status.epoch
      name: Epoch
      type: integer
    - jsonPath: .status.swap
      name: Swap
      type: string
    - jsonPath: .status.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.records
      name: Records
      type: integer
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .spec.tenant
      name: Tenant
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: What one store serves, named `<cluster>.<store>`. Only the operator writes it, but for a hand-over. Deleting a Store that has no StoreVersion removes the store from the nodes. A tenant's namespace has a copy, under a name without dots, which decides nothing.
        properties:
          spec:
            properties:
              cluster:
                description: The StoreCluster.
                maxLength: 52
                type: string
              clusterNamespace:
                description: 'Only in a tenant''s namespace, where this object is a copy: the namespace of the StoreCluster and the original.'
                maxLength: 63
                type: string
              deletionPolicy:
                default: Retain
                description: Kept from the StoreVersions, for when the last is gone.
                enum:
                - Retain
                - Delete
                type: string
              format:
                description: 'The layout of this object: 1, or 2 for a tenant''s store and one that has had tables or channels.'
                format: int32
                maximum: 65535
                minimum: 0
                type: integer
              record:
                description: The epoch, placement, retained versions and history. Read it with `lockstep status` and `lockstep history`.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              store:
                description: The name that readers use.
                maxLength: 63
                type: string
              tenant:
                description: The namespace whose StoreVersions speak for the store, if that is not the StoreCluster's. Changing it hands the store over.
                maxLength: 63
                type: string
            required:
            - cluster
            - format
            - record
            - store
            type: object
            x-kubernetes-validations:
            - message: cluster and store cannot change
              rule: self.cluster == oldSelf.cluster && self.store == oldSelf.store
          status:
            default:
              observedGeneration: -1
            properties:
              channels:
                additionalProperties:
                  format: int64
                  type: integer
                description: The version on each channel.
                type: object
              clusterGeneration:
                description: The generation of the StoreCluster that the placement was last planned for.
                format: int64
                type: integer
              conditions:
                description: '`Ready` and `Serving`, and `Reconciling` or `Stalled` while `Ready` is false. A store is Ready when it serves, every replica is in place and nothing has to move.'
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              digest:
                description: Its digest.
                type: string
              epoch:
                description: Grows with every push, rollback and rebalance, and with every change to a channel.
                format: int64
                minimum: 0
                type: integer
              missingReplicas:
                description: The most replicas that running nodes lack of one partition. It lowers the disruption budget.
                format: int32
                maximum: 255
                minimum: 0
                type: integer
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              records:
                description: From the manifests.
                format: int64
                minimum: 0
                type: integer
              replicas:
                description: How many nodes hold each partition; with tables, the fewest.
                format: int32
                maximum: 255
                minimum: 0
                type: integer
              retained:
                description: Earlier versions on the nodes, the latest first.
                items:
                  format: int64
                  type: integer
                type: array
              size:
                description: The size of one copy.
                type: string
              swap:
                description: '`Atomic` if every node confirmed the last swap in time, else `Unconfirmed`; `Pending` during one.'
                type: string
              version:
                description: The version that serves.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a Store is named <cluster>.<store>, and only the operator makes one; apply a StoreVersion
          rule: 'has(self.spec.clusterNamespace) ? !self.metadata.name.contains(''.'') : self.metadata.name == self.spec.cluster + ''.'' + self.spec.store'
    served: true
    storage: true
    subresources:
      status: {}
