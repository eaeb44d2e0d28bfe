{{- /* Generated from operator/src/resources. Do not edit. */}}
{{- if .Values.crds.enabled }}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: storeclusters.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: StoreCluster
    plural: storeclusters
    singular: storecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.nodes
      name: Nodes
      type: integer
    - jsonPath: .status.readyNodes
      name: Ready
      type: integer
    - jsonPath: .status.stores
      name: Stores
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A set of node pods and the Service in front of them. Its name is a DNS label of at most 52 characters.
        properties:
          spec:
            properties:
              clients:
                description: TLS, tokens and other settings of the gRPC, HTTP and Redis ports.
                properties:
                  allowAnonymous:
                    description: Lets a `LoadBalancer` or `NodePort` Service have no tokens, so that whoever reaches it reads every store.
                    type: boolean
                  allowPlaintext:
                    description: With TLS, lets readers without it in too, on the same ports, while they move. A change needs no restart.
                    type: boolean
                  allowedOrigins:
                    description: The origins whose web pages may read over HTTP, such as `https://app.example.com`, or `*` for all. A change needs no restart.
                    items:
                      maxLength: 253
                      pattern: ^(\*|[a-z][a-z0-9+.-]*://[^/*\s]+)$
                      type: string
                    maxItems: 64
                    type: array
                  copyBytesPerSecond:
                    description: What each node sends to all embedded readers together. When absent, `100Mi`; with 0 there is no limit. A change needs no restart.
                    minimum: 0
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    x-kubernetes-int-or-string: true
                  defaultStore:
                    description: The store or table that every Redis key belongs to, whole, but for those of `prefixedStores`. When absent, a key is `STORE:KEY`. A change needs no restart.
                    maxLength: 127
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*(/[A-Za-z0-9][-_A-Za-z0-9]{0,62})?$
                    type: string
                  graceSeconds:
                    description: How long a version that is no longer kept stays readable for those who pinned it. When absent, 60.
                    format: int32
                    maximum: 86400
                    minimum: 0
                    type: integer
                  prefixedStores:
                    description: The stores or tables whose Redis keys are `STORE:KEY` although there is a `defaultStore`. A store covers its tables. A change needs no restart.
                    items:
                      maxLength: 127
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*(/[A-Za-z0-9][-_A-Za-z0-9]{0,62})?$
                      type: string
                    maxItems: 1024
                    type: array
                  readers:
                    description: Limits for single readers. A change needs no restart.
                    items:
                      properties:
                        maxKeysPerSecond:
                          description: What it may read through each node. Past that it is told that the node is overloaded.
                          format: int32
                          maximum: 1000000000
                          minimum: 1
                          type: integer
                        name:
                          description: The name of the reader's entry in the Secret of `tokensSecretRef`.
                          maxLength: 253
                          pattern: ^[-._a-zA-Z0-9]+$
                          type: string
                      required:
                      - maxKeysPerSecond
                      - name
                      type: object
                    maxItems: 1024
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                  slowReadMilliseconds:
                    description: Nodes log the reads that take this long. When absent, 100; with 0 they log none. A change needs no restart.
                    format: int32
                    maximum: 60000
                    minimum: 0
                    type: integer
                  tlsSecretRef:
                    description: A Secret with `tls.crt` and `tls.key`, as cert-manager writes it. New contents need no restart.
                    properties:
                      name:
                        description: A name in the same namespace.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                  tokensSecretRef:
                    description: A Secret that makes reads need a token. Each entry has a token on its first line, then the stores or tables (`recs/users`) that it may read, one a line, or `*`. New contents need no restart.
                    properties:
                      name:
                        description: A name in the same namespace.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        type: string
                    required:
                    - name
                    type: object
                type: object
              defaultChecks:
                description: Limits for every StoreVersion of the cluster that does not set its own.
                properties:
                  maxGrowthPercent:
                    description: The largest growth in records or bytes from the serving version.
                    format: int32
                    maximum: 1000000
                    minimum: 0
                    type: integer
                  maxLostKeysPercent:
                    description: The largest share of recent hits that would be absent; with little traffic, of the serving version's keys. When set nowhere, 50; 100 turns it off.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  maxNullRisePercent:
                    description: The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values. When set nowhere, 50; 100 turns it off.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  maxShrinkPercent:
                    description: The largest drop in records from the serving version.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  minRecords:
                    description: The fewest records that the version may have.
                    format: int64
                    minimum: 0
                    type: integer
                type: object
              disruptionBudget:
                description: How many pods a drain may take at once.
                properties:
                  maxUnavailable:
                    description: When absent, one less than the fewest replicas of any store, and at least 1. Either way, each replica that is missing lowers it by one.
                    format: int32
                    maximum: 1024
                    minimum: 0
                    type: integer
                type: object
              fetch:
                description: Limits on copying files.
                properties:
                  maxBytesPerSecond:
                    description: For each node, such as `100Mi`. When absent or 0 there is no limit. A change needs no restart.
                    minimum: 0
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    x-kubernetes-int-or-string: true
                type: object
              image:
                description: The nodes' image. When absent they run the operator's, and restart one by one when that changes.
                minLength: 1
                type: string
              imagePullPolicy:
                description: As in a container.
                enum:
                - Always
                - IfNotPresent
                - Never
                type: string
              imagePullSecrets:
                description: As in a pod.
                items:
                  properties:
                    name:
                      description: A name in the same namespace.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                  required:
                  - name
                  type: object
                type: array
              networkPolicy:
                description: When present, a NetworkPolicy closes the control port to all but the nodes and the operator.
                properties:
                  readers:
                    description: Who may reach the client ports, as in an ingress rule's `from`. When absent, anyone.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    minItems: 1
                    type: array
                type: object
              nodes:
                description: How many node pods to run. A change moves partitions first, and removes pods afterwards.
                format: int32
                maximum: 1024
                minimum: 1
                type: integer
              parked:
                default: false
                description: Stops every pod, and keeps the volumes and the stores' epochs. Nothing can be read until it is false again.
                type: boolean
              pod:
                description: Scheduling and other additions to the node pods. A change restarts them one by one.
                properties:
                  affinity:
                    description: As in a pod.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  annotations:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  env:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  envFrom:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a pod.
                    type: object
                  priorityClassName:
                    description: As in a pod.
                    type: string
                  securityContext:
                    description: As in a pod. When absent, user and group 65532 under the `restricted` Pod Security level; OpenShift chooses the ids itself.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  tolerations:
                    description: As in a pod.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  topologySpreadConstraints:
                    description: As in a pod. When absent, pods prefer different zones and different machines.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumeMounts:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumes:
                    description: As in a pod. Names that start with `lockstep-` are the operator's.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                type: object
              resources:
                description: As in a container. The page cache counts toward a memory limit.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              service:
                description: The Service that readers use, which has the StoreCluster's name.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Added to the Service.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: Added to the Service.
                    type: object
                  type:
                    default: ClusterIP
                    description: As in a Service. `NodePort` and `LoadBalancer` need `clients.tokensSecretRef` or `clients.allowAnonymous`, and new tokens reach every pod before the type changes.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
              serviceAccount:
                description: The identity of the node pods.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: For the account that the operator makes, such as `eks.amazonaws.com/role-arn`. A change restarts the pods.
                    type: object
                  name:
                    description: An account of your own. When absent, the operator makes `<cluster>-nodes`.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
                x-kubernetes-validations:
                - message: annotations are for the account that the operator makes; put them on your own account
                  rule: '!(has(self.name) && has(self.annotations))'
              sources:
                description: The only places that versions may come from.
                items:
                  properties:
                    endpoint:
                      description: The address of a service other than the cloud's own, such as `http://s3.example:9000`.
                      maxLength: 1024
                      pattern: ^https?://[^@?#]+$
                      type: string
                    prefix:
                      description: A folder, such as `s3://datasets/`, or the path of a volume that `pod.volumeMounts` mounts.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^([a-z][a-z0-9]*://|/)[^?#]*$
                      type: string
                    secretRef:
                      description: A Secret with the cloud's usual variables, such as `AWS_ACCESS_KEY_ID`. One without credentials for this source stalls its versions. When absent, the pod's workload identity.
                      properties:
                        name:
                          description: A name in the same namespace.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - name
                      type: object
                  required:
                  - prefix
                  type: object
                maxItems: 64
                minItems: 1
                type: array
              storage:
                description: Where each node keeps its files.
                properties:
                  ephemeral:
                    default: false
                    description: Use the pod's own disk (an `emptyDir`), and request `size` of it. A replaced pod copies its share again. Cannot change.
                    type: boolean
                  scrubBytesPerSecond:
                    description: How fast each node rereads its files to find damage. When absent, all of them once a day, at between `1Mi` and `16Mi`; 0 turns that off.
                    minimum: 0
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    x-kubernetes-int-or-string: true
                  size:
                    description: The size of each node's volume. Raising it grows the volumes, if their class allows; they never shrink.
                    minimum: 0
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    x-kubernetes-int-or-string: true
                  storageClassName:
                    description: When absent, the default storage class. Cannot change.
                    maxLength: 253
                    type: string
                  whenDeleted:
                    default: Retain
                    description: What becomes of the volumes when the StoreCluster is deleted.
                    enum:
                    - Retain
                    - Delete
                    type: string
                type: object
                x-kubernetes-validations:
                - message: 'set size, or ephemeral: true'
                  rule: self.ephemeral || has(self.size)
                - message: ephemeral cannot change; make a new StoreCluster
                  rule: self.ephemeral == oldSelf.ephemeral
                - message: storageClassName cannot change; make a new StoreCluster
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
              tenants:
                description: The other namespaces whose StoreVersions may use this cluster. A change needs no restart.
                items:
                  properties:
                    namespace:
                      description: Where the team's StoreVersions are. The operator must watch it.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    sources:
                      description: The folders that its versions may come from, within the cluster's `sources`.
                      items:
                        maxLength: 1024
                        pattern: ^([a-z][a-z0-9]*://|/)[^?#]*$
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                    storage:
                      description: The most that its stores may take on all nodes together, with every replica of their serving, retained and staged versions. When absent there is no limit.
                      minimum: 0
                      pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                      x-kubernetes-int-or-string: true
                    stores:
                      description: The names of its stores, each whole or with a `*` at its end. A new store that several tenants match is for the one with the longest match, and then for the first.
                      items:
                        maxLength: 64
                        pattern: ^([a-z0-9]([-.a-z0-9]*[a-z0-9])?|([a-z0-9][-.a-z0-9]*)?\*)$
                        type: string
                      maxItems: 64
                      minItems: 1
                      type: array
                  required:
                  - namespace
                  - sources
                  - stores
                  type: object
                maxItems: 256
                type: array
                x-kubernetes-list-map-keys:
                - namespace
                x-kubernetes-list-type: map
            required:
            - nodes
            - sources
            - storage
            type: object
            x-kubernetes-validations:
            - message: 'whoever reaches a LoadBalancer or NodePort Service without tokens can read every store; set clients.tokensSecretRef, or clients.allowAnonymous: true'
              optionalOldSelf: true
              rule: '!(has(self.service) && self.service.type != ''ClusterIP'' && !(has(self.clients) && (has(self.clients.tokensSecretRef) || has(self.clients.allowAnonymous) && self.clients.allowAnonymous))) || oldSelf.hasValue() && has(oldSelf.value().service) && oldSelf.value().service.type != ''ClusterIP'' && !(has(oldSelf.value().clients) && (has(oldSelf.value().clients.tokensSecretRef) || has(oldSelf.value().clients.allowAnonymous) && oldSelf.value().clients.allowAnonymous)) && self.service.type == oldSelf.value().service.type'
          status:
            default:
              observedGeneration: -1
            properties:
              authorityExpires:
                description: When the cluster's certificate authority ends. The operator renews it long before.
                type: string
              conditions:
                description: '`Ready`, and `Reconciling` or `Stalled` while it is false.'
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
              nodes:
                description: How many pods exist.
                format: int32
                maximum: 65535
                minimum: 0
                type: integer
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              readyNodes:
                description: How many pods are ready.
                format: int32
                maximum: 65535
                minimum: 0
                type: integer
              selector:
                description: Selects the pods, for `kubectl scale` and autoscalers.
                type: string
              stores:
                description: How many stores the cluster has.
                format: int32
                minimum: 0
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: the name must start with a letter and have at most 52 lower-case letters, digits and dashes
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.nodes
        statusReplicasPath: .status.nodes
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: storeversions.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: StoreVersion
    plural: storeversions
    shortNames:
    - sv
    singular: storeversion
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.store
      name: Store
      type: string
    - jsonPath: .spec.version
      name: Version
      type: integer
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.staged
      name: Staged
      type: string
    - jsonPath: .status.records
      name: Records
      type: integer
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .spec.channel
      name: Channel
      type: string
    - jsonPath: .spec.cluster
      name: Cluster
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One built version of a store. A store serves the highest version among its StoreVersions that are not held and have no `channel`.
        properties:
          spec:
            properties:
              activateAfter:
                description: Hold the version until this time, such as `2030-01-31T04:00:00Z`.
                format: date-time
                type: string
              channel:
                description: Serve only the readers who ask for this channel. Removing it promotes the version, if its number is the highest. Deleting the object sends those readers back.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              checks:
                description: Refusals before the swap, for each table. A rollback, to a digest that has served under this number or URL, skips them.
                properties:
                  allowSchemaChange:
                    description: Accept another content type, or a value schema that removes or retypes a field of the serving version's. In a version's own `checks`, also accept that a table is gone.
                    type: boolean
                  maxGrowthPercent:
                    description: The largest growth in records or bytes from the serving version.
                    format: int32
                    maximum: 1000000
                    minimum: 0
                    type: integer
                  maxLostKeysPercent:
                    description: The largest share of recent hits that would be absent; with little traffic, of the serving version's keys. When set nowhere, 50; 100 turns it off.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  maxNullRisePercent:
                    description: The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values. When set nowhere, 50; 100 turns it off.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  maxShrinkPercent:
                    description: The largest drop in records from the serving version.
                    format: int32
                    maximum: 100
                    minimum: 0
                    type: integer
                  minRecords:
                    description: The fewest records that the version may have.
                    format: int64
                    minimum: 0
                    type: integer
                  probeKeys:
                    description: Keys that must be present.
                    items:
                      maxLength: 1024
                      type: string
                    maxItems: 100
                    type: array
                type: object
              cluster:
                description: The StoreCluster. It cannot change.
                maxLength: 52
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              clusterNamespace:
                description: The StoreCluster's namespace, if that is another, whose `tenants` must then list this one. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              deletionPolicy:
                default: Retain
                description: 'When the store''s last StoreVersion is deleted: `Retain` keeps serving until the Store is deleted, and `Delete` removes the store from the nodes. It is ignored with `channel`, and a store that is left with only such versions is retained.'
                enum:
                - Retain
                - Delete
                type: string
              everyNode:
                description: In place of `replicas`, keep a whole copy on every node, also as the cluster is scaled, so that no read is forwarded. It makes at most 255 copies, and 36,864 divided by the partition count.
                type: boolean
              hold:
                default: false
                description: Fetch and verify, but do not switch. Readers can reach a held version by naming it.
                type: boolean
              maxUnavailable:
                default: 0
                description: How many nodes a swap may pass over because they are silent, refilling or unable to write, as long as every partition has a staged replica on the others. A rollback passes over any number.
                format: int32
                maximum: 1024
                minimum: 0
                type: integer
              progressDeadlineSeconds:
                default: 600
                description: How long a wait may go without progress before the version is `Stalled`. It keeps trying.
                format: int32
                maximum: 604800
                minimum: 1
                type: integer
              replicas:
                description: How many nodes hold each partition. When absent, 2, or 1 on a one-node cluster.
                format: int32
                maximum: 9
                minimum: 1
                type: integer
              retain:
                default: 1
                description: How many earlier versions stay on the nodes, for rollbacks that need no fetch. One with the same data as a later one does not count.
                format: int32
                maximum: 10
                minimum: 0
                type: integer
              source:
                description: Where `lockstep build` wrote the version. Set either this or `tables`.
                properties:
                  digest:
                    description: The manifest's SHA-256. When absent, it is pinned on first sight.
                    pattern: ^sha256:[0-9a-f]{64}$
                    type: string
                  snapshot:
                    description: The snapshot of the table or folder that it was built from. It is only shown, as by `lockstep history`.
                    maxLength: 128
                    type: string
                  url:
                    description: The folder that holds `manifest.json`, under one of the cluster's `sources`.
                    maxLength: 1024
                    minLength: 1
                    type: string
                required:
                - url
                type: object
              store:
                description: The name that readers use. When absent, this object's name. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              tables:
                additionalProperties:
                  properties:
                    checks:
                      description: Each field takes the place of that in the version's `checks`.
                      properties:
                        allowSchemaChange:
                          description: Accept another content type, or a value schema that removes or retypes a field of the serving version's. In a version's own `checks`, also accept that a table is gone.
                          type: boolean
                        maxGrowthPercent:
                          description: The largest growth in records or bytes from the serving version.
                          format: int32
                          maximum: 1000000
                          minimum: 0
                          type: integer
                        maxLostKeysPercent:
                          description: The largest share of recent hits that would be absent; with little traffic, of the serving version's keys. When set nowhere, 50; 100 turns it off.
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        maxNullRisePercent:
                          description: The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values. When set nowhere, 50; 100 turns it off.
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        maxShrinkPercent:
                          description: The largest drop in records from the serving version.
                          format: int32
                          maximum: 100
                          minimum: 0
                          type: integer
                        minRecords:
                          description: The fewest records that the version may have.
                          format: int64
                          minimum: 0
                          type: integer
                        probeKeys:
                          description: Keys that must be present.
                          items:
                            maxLength: 1024
                            type: string
                          maxItems: 100
                          type: array
                      type: object
                    everyNode:
                      description: In place of the version's `everyNode`.
                      type: boolean
                    replicas:
                      description: In place of the version's `replicas` and `everyNode`.
                      format: int32
                      maximum: 9
                      minimum: 1
                      type: integer
                    source:
                      description: Where `lockstep build` wrote the table.
                      properties:
                        digest:
                          description: The manifest's SHA-256. When absent, it is pinned on first sight.
                          pattern: ^sha256:[0-9a-f]{64}$
                          type: string
                        snapshot:
                          description: The snapshot of the table or folder that it was built from. It is only shown, as by `lockstep history`.
                          maxLength: 128
                          type: string
                        url:
                          description: The folder that holds `manifest.json`, under one of the cluster's `sources`.
                          maxLength: 1024
                          minLength: 1
                          type: string
                      required:
                      - url
                      type: object
                  required:
                  - source
                  type: object
                description: Up to 64 built folders that are checked, swapped and rolled back as one, and read as `<store>/<name>`. A name has up to 63 letters, digits, `-` and `_`.
                maxProperties: 64
                type: object
                x-kubernetes-validations:
                - message: name at least one table
                  rule: size(self) > 0
                - message: a table's name has 1 to 63 letters, digits, dashes and underscores, and starts with a letter or digit
                  rule: self.all(name, name.matches('^[A-Za-z0-9][-_A-Za-z0-9]{0,62}$'))
              version:
                description: A counter or a timestamp. A number means one digest while it is in use or in the store's history.
                format: int64
                minimum: 0
                type: integer
            required:
            - cluster
            - version
            type: object
            x-kubernetes-validations:
            - message: 'set exactly one of source and tables: source for one built folder, tables for several'
              rule: has(self.source) != has(self.tables)
          status:
            default:
              observedGeneration: -1
            properties:
              comparison:
                description: How the version differs from the one that served when it was pushed. With `tables`, each has its own.
                properties:
                  bytesGrowthPercent:
                    description: Growth in bytes; negative for a drop.
                    format: double
                    type: number
                  keySample:
                    description: '`Traffic` for a sample of recent hits, `Uniform` for one of the other version''s keys.'
                    type: string
                  lostKeysPercent:
                    description: The share of the sampled keys that it lacks. Like all sampled figures, known once it is staged.
                    format: double
                    type: number
                  nullRiseField:
                    description: The field whose nulls rose most. Absent if none rose, or whole values are null.
                    type: string
                  nullRisePercent:
                    description: The largest rise, in points, of a field's share of null or missing values.
                    format: double
                    type: number
                  recordsGrowthPercent:
                    description: Growth in records; negative for a drop.
                    format: double
                    type: number
                  sampledKeys:
                    description: How many hits or keys were sampled.
                    format: int32
                    minimum: 0
                    type: integer
                  sampledRecords:
                    description: How many of its records were read for nulls.
                    format: int32
                    minimum: 0
                    type: integer
                  version:
                    description: The version that it is compared with.
                    format: int64
                    type: integer
                required:
                - bytesGrowthPercent
                - recordsGrowthPercent
                - version
                type: object
              conditions:
                description: '`Ready` and `Serving`, and `Reconciling` or `Stalled` while `Ready` is false. A version that is held, superseded or on a channel, and needs no more work, is Ready and not Serving.'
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
                description: The digest in use. With `tables`, it is made from their names and digests.
                type: string
              fetchedPercent:
                description: How much of all replicas has arrived, while the version is being fetched.
                format: int32
                maximum: 255
                minimum: 0
                type: integer
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              phase:
                description: Where the version stands.
                enum:
                - Pending
                - Fetching
                - Staged
                - Serving
                - OnChannel
                - Superseded
                - Failed
                type: string
              records:
                description: From the manifests.
                format: int64
                minimum: 0
                type: integer
              size:
                description: The size of one copy.
                type: string
              staged:
                description: Nodes that have verified their share, of those that have one, such as `2/3`.
                type: string
              store:
                description: The store's name.
                type: string
              tables:
                additionalProperties:
                  properties:
                    comparison:
                      description: As the version's `comparison`, with the table of the same name. Absent for a new table.
                      properties:
                        bytesGrowthPercent:
                          description: Growth in bytes; negative for a drop.
                          format: double
                          type: number
                        keySample:
                          description: '`Traffic` for a sample of recent hits, `Uniform` for one of the other version''s keys.'
                          type: string
                        lostKeysPercent:
                          description: The share of the sampled keys that it lacks. Like all sampled figures, known once it is staged.
                          format: double
                          type: number
                        nullRiseField:
                          description: The field whose nulls rose most. Absent if none rose, or whole values are null.
                          type: string
                        nullRisePercent:
                          description: The largest rise, in points, of a field's share of null or missing values.
                          format: double
                          type: number
                        recordsGrowthPercent:
                          description: Growth in records; negative for a drop.
                          format: double
                          type: number
                        sampledKeys:
                          description: How many hits or keys were sampled.
                          format: int32
                          minimum: 0
                          type: integer
                        sampledRecords:
                          description: How many of its records were read for nulls.
                          format: int32
                          minimum: 0
                          type: integer
                        version:
                          description: The version that it is compared with.
                          format: int64
                          type: integer
                      required:
                      - bytesGrowthPercent
                      - recordsGrowthPercent
                      - version
                      type: object
                    digest:
                      description: The digest in use.
                      type: string
                    records:
                      description: From the manifest.
                      format: int64
                      minimum: 0
                      type: integer
                    size:
                      description: The size of one copy.
                      type: string
                  required:
                  - digest
                  - records
                  - size
                  type: object
                description: Each of `spec.tables`, once all their manifests have been read.
                type: object
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a store's name has at most 63 characters; set spec.store
          rule: has(self.spec.store) || size(self.metadata.name) <= 63
        - message: spec.cluster cannot change; for another cluster, use another name or namespace, or delete this StoreVersion first
          rule: self.spec.cluster == oldSelf.spec.cluster
        - message: spec.clusterNamespace cannot change; for another cluster, use another name, or delete this StoreVersion first
          rule: '(has(self.spec.clusterNamespace) ? self.spec.clusterNamespace : '''') == (has(oldSelf.spec.clusterNamespace) ? oldSelf.spec.clusterNamespace : '''')'
        - message: the store's name cannot change; for another store, use a StoreVersion of another name
          rule: '(has(self.spec.store) ? self.spec.store : self.metadata.name) == (has(oldSelf.spec.store) ? oldSelf.spec.store : oldSelf.metadata.name)'
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: storefeeds.lockstep.dev
spec:
  group: lockstep.dev
  names:
    categories:
    - lockstep
    kind: StoreFeed
    plural: storefeeds
    shortNames:
    - sf
    singular: storefeed
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.version
      name: Version
      type: integer
    - jsonPath: .status.snapshot
      name: Snapshot
      type: string
    - jsonPath: .status.snapshotTime
      name: Written
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.lastFailure.time
      name: Failed
      type: date
    - jsonPath: .status.lastFailure.cause
      name: Cause
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Keeps a store following an input. It owns a Job and a StoreVersion, both named `<feed>-feed`. Its name has at most 58 characters.
        properties:
          spec:
            properties:
              cluster:
                description: The StoreCluster. It cannot change.
                maxLength: 52
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              clusterNamespace:
                description: The StoreCluster's namespace, if that is another, whose `tenants` must then list this one. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              compress:
                description: As `--compress`.
                enum:
                - zstd
                type: string
              every:
                description: How long after a run the next one starts, such as `30s` or `1h30m`. Without this or `schedule`, `5m`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              flags:
                description: Other flags of `lockstep build`, such as `--max-bad-rows=10`.
                items:
                  type: string
                type: array
              imagePullSecrets:
                description: As in a pod. The Job runs the operator's image.
                items:
                  properties:
                    name:
                      description: A name in the same namespace.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      type: string
                  required:
                  - name
                  type: object
                type: array
              input:
                description: Where the rows are.
                properties:
                  newest:
                    default: false
                    description: Each subfolder is a whole export, such as `day=2030-01-31`. Take the finished one whose name is last.
                    type: boolean
                  quietFor:
                    description: How long files without a `_SUCCESS` must be seen unchanged before they count as finished. When absent, `5m`, and `2s` for a `url` that names one file.
                    pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                    type: string
                  table:
                    description: The table's name in that catalog, such as `sales.features`.
                    maxLength: 1024
                    minLength: 1
                    type: string
                  url:
                    description: A Delta or Iceberg table, a folder, a file or a pattern. With `table`, an Iceberg REST catalog.
                    maxLength: 1024
                    minLength: 1
                    type: string
                  warehouse:
                    description: For a catalog that has several.
                    maxLength: 1024
                    minLength: 1
                    type: string
                required:
                - url
                type: object
              keep:
                default: 3
                description: How many of its versions stay in `output`, as `lockstep prune --keep` counts.
                format: int32
                maximum: 1000
                minimum: 1
                type: integer
              key:
                description: The key's columns, as `--key` of `lockstep build`.
                items:
                  type: string
                minItems: 1
                type: array
              latestBy:
                description: As `--latest-by`.
                type: string
              maxAge:
                description: The condition `Stale` is true while what serves was written longer ago than this, such as `2h` or `1d`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              output:
                description: The folder below which versions are built, under one of the cluster's `sources`.
                maxLength: 960
                minLength: 1
                type: string
              pod:
                description: Additions to the Job's pod, with the fields of a StoreCluster's `pod`.
                properties:
                  affinity:
                    description: As in a pod.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  annotations:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  env:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  envFrom:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Added to each pod.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a pod.
                    type: object
                  priorityClassName:
                    description: As in a pod.
                    type: string
                  securityContext:
                    description: As in a pod. When absent, user and group 65532 under the `restricted` Pod Security level; OpenShift chooses the ids itself.
                    type: object
                    x-kubernetes-map-type: atomic
                    x-kubernetes-preserve-unknown-fields: true
                  tolerations:
                    description: As in a pod.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  topologySpreadConstraints:
                    description: As in a pod. When absent, pods prefer different zones and different machines.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumeMounts:
                    description: As in a container.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  volumes:
                    description: As in a pod. Names that start with `lockstep-` are the operator's.
                    items:
                      type: object
                      x-kubernetes-map-type: atomic
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                type: object
              resources:
                description: As in a container. A build sorts in half of a memory limit, and without one in 512 MiB.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              schedule:
                description: In place of `every`, the times of the runs in cron's five fields, in UTC.
                maxLength: 256
                type: string
              scratch:
                description: The source of a volume for temporary files, as in a pod. When absent, an `emptyDir`.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              secretRef:
                description: A Secret with the cloud's usual variables, such as `AWS_ACCESS_KEY_ID`, which become the Job's environment.
                properties:
                  name:
                    description: A name in the same namespace.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - name
                type: object
              serviceAccountName:
                description: For a workload identity. The Job gets no token for the Kubernetes API.
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              store:
                description: The name that readers use. When absent, this object's name. It cannot change.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                type: string
              suspend:
                default: false
                description: Ends a run that is under way, and starts none. What serves serves on.
                type: boolean
              template:
                description: Settings of the StoreVersion. A change also applies to the present one.
                properties:
                  checks:
                    description: As in a StoreVersion.
                    properties:
                      allowSchemaChange:
                        description: Accept another content type, or a value schema that removes or retypes a field of the serving version's. In a version's own `checks`, also accept that a table is gone.
                        type: boolean
                      maxGrowthPercent:
                        description: The largest growth in records or bytes from the serving version.
                        format: int32
                        maximum: 1000000
                        minimum: 0
                        type: integer
                      maxLostKeysPercent:
                        description: The largest share of recent hits that would be absent; with little traffic, of the serving version's keys. When set nowhere, 50; 100 turns it off.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      maxNullRisePercent:
                        description: The largest rise, in points, of a top-level field's share of null, missing, NaN or infinite values. When set nowhere, 50; 100 turns it off.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      maxShrinkPercent:
                        description: The largest drop in records from the serving version.
                        format: int32
                        maximum: 100
                        minimum: 0
                        type: integer
                      minRecords:
                        description: The fewest records that the version may have.
                        format: int64
                        minimum: 0
                        type: integer
                      probeKeys:
                        description: Keys that must be present.
                        items:
                          maxLength: 1024
                          type: string
                        maxItems: 100
                        type: array
                    type: object
                  deletionPolicy:
                    description: As in a StoreVersion, which is deleted with its feed.
                    enum:
                    - Retain
                    - Delete
                    type: string
                  everyNode:
                    description: As in a StoreVersion.
                    type: boolean
                  maxUnavailable:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 1024
                    minimum: 0
                    type: integer
                  progressDeadlineSeconds:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 604800
                    minimum: 1
                    type: integer
                  replicas:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 9
                    minimum: 1
                    type: integer
                  retain:
                    description: As in a StoreVersion.
                    format: int32
                    maximum: 10
                    minimum: 0
                    type: integer
                type: object
              timeout:
                description: A run that takes longer fails. When absent, `6h`.
                pattern: ^([0-9]+d)?([0-9]+h)?([0-9]+m)?([0-9]+s)?$
                type: string
              typed:
                default: false
                description: As `--typed`.
                type: boolean
              types:
                additionalProperties:
                  type: string
                description: As `--type`, by column.
                type: object
              value:
                description: As `--value`. When absent, all other columns.
                items:
                  type: string
                type: array
            required:
            - cluster
            - input
            - key
            - output
            type: object
            x-kubernetes-validations:
            - message: set every or schedule, not both
              rule: '!(has(self.every) && has(self.schedule))'
          status:
            default:
              observedGeneration: -1
            properties:
              builds:
                description: The feed's latest version, and those that the store's history has or that are barred. Their fields may change with any release.
                items:
                  type: object
                  x-kubernetes-map-type: atomic
                  x-kubernetes-preserve-unknown-fields: true
                type: array
              conditions:
                description: '`Ready`, and `Reconciling` or `Stalled` while it is false. With `maxAge`, also `Stale`.'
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
              lastFailure:
                description: It stays after the feed has recovered.
                properties:
                  cause:
                    description: Why the run failed, or its version was refused.
                    type: string
                  run:
                    description: The number of the run, which is also that of its version.
                    format: int64
                    type: integer
                  time:
                    description: When it was seen.
                    format: date-time
                    type: string
                required:
                - cause
                - run
                - time
                type: object
              lastRun:
                description: What the feed remembers of its last run. Its fields may change with any release.
                type: object
                x-kubernetes-map-type: atomic
                x-kubernetes-preserve-unknown-fields: true
              nextRun:
                description: When the next run is due.
                format: date-time
                type: string
              observedGeneration:
                description: The generation that this status describes; -1 until the operator has seen the object.
                format: int64
                type: integer
              snapshot:
                description: The state of the input that it was built from, if this feed built it.
                type: string
              snapshotTime:
                description: When that was written.
                format: date-time
                type: string
              version:
                description: The version that serves, whoever pushed it.
                format: int64
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: a feed's name has at most 58 characters; give the store a longer one with spec.store
          rule: size(self.metadata.name) <= 58
        - message: spec.cluster cannot change; for another cluster, use another name or namespace, or delete this StoreFeed first
          rule: self.spec.cluster == oldSelf.spec.cluster
        - message: spec.clusterNamespace cannot change; for another cluster, use another name, or delete this StoreFeed first
          rule: '(has(self.spec.clusterNamespace) ? self.spec.clusterNamespace : '''') == (has(oldSelf.spec.clusterNamespace) ? oldSelf.spec.clusterNamespace : '''')'
        - message: the store's name cannot change; for another store, use a StoreFeed of another name
          rule: '(has(self.spec.store) ? self.spec.store : self.metadata.name) == (has(oldSelf.spec.store) ? oldSelf.spec.store : oldSelf.metadata.name)'
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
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
{{- end }}
