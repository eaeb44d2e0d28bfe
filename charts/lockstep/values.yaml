# The operator's image, which nodes run too unless their StoreCluster names another. None is published
# yet: build one from deploy/Dockerfile and push it to your registry.
image:
  repository: lockstep
  # When empty, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods. A StoreCluster names its own.
imagePullSecrets: []

# One leads; with more, another takes over within 15 seconds of a crash.
replicas: 1

# When empty, every namespace. Otherwise the operator gets rights in these alone, and they must exist.
watchNamespaces: []

crds:
  # Install and upgrade the CRDs. They stay when the chart is uninstalled.
  enabled: true

rbac:
  # Let the operator read Nodes, to spread replicas over zones.
  readNodes: true
  # Let those with the built-in view, edit and admin roles use Lockstep's resources. It also adds the admission
  # policy that keeps StoreFeeds to those who may create Jobs.
  aggregate: true

# How long each cluster's certificate authority is valid. It is renewed half way.
authorityDays: 730

log:
  # text or json
  format: text
  # As RUST_LOG.
  level: warn,lockstep=info

resources:
  requests: {cpu: 50m, memory: 64Mi}
podLabels: {}
podAnnotations: {}
# On OpenShift these two ids are left out, unless you change them.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

monitoring:
  # ServiceMonitors for the operator and all nodes. Needs the Prometheus operator.
  serviceMonitor: false
  # A PrometheusRule with monitoring/alerts.yaml. Needs the Prometheus operator.
  alerts: false
  # A ConfigMap with monitoring/dashboard.json, for Grafana's sidecar.
  dashboard: false
  # Added to those three, for the selectors of your Prometheus.
  labels: {}
