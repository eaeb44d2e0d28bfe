{{- define "lockstep.rules" -}}
rules:
  - apiGroups: [lockstep.dev]
    resources: [storeclusters, storefeeds]
    verbs: [get, list, watch]
  # It writes only those that a StoreFeed owns. Some clusters ask for `delete` before one may get a new owner.
  - apiGroups: [lockstep.dev]
    resources: [storeversions]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [lockstep.dev]
    resources: [stores]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [lockstep.dev]
    resources: [storeclusters/status, storefeeds/status, storeversions/status, stores/status]
    verbs: [update]
  # What a StoreCluster owns. Some clusters ask for `delete` before an object may get a new owner.
  - apiGroups: [""]
    resources: [configmaps, serviceaccounts, services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  # Neither verb answers with what a Secret held before.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create, update]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
{{- end }}

{{- /* A role and its binding. Takes the chart, a name, a namespace (empty for the cluster) and the rules. */}}
{{- define "lockstep.role" }}
{{- $kind := .namespace | empty | ternary "ClusterRole" "Role" }}
{{- range $suffix := list "" "Binding" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}{{ $suffix }}
metadata:
  name: {{ $.name }}
  {{- with $.namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "lockstep.selector" $.chart | nindent 4 }}
{{- if $suffix }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ quote $.name }}}
{{ include "lockstep.subjects" $.chart }}
{{- else }}
{{ include $.rules $.chart }}
{{- end }}
{{- end }}
{{- end }}

{{- define "lockstep.ownRules" -}}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  # The clusters' certificate authorities.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, create, update, delete]
{{- end }}

{{- define "lockstep.nodeRules" -}}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "lockstep.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "lockstep.selector" . | nindent 4 }}
{{- $global := include "lockstep.globalName" . }}
{{- include "lockstep.role" (dict "chart" . "name" (include "lockstep.name" .) "namespace" .Release.Namespace "rules" "lockstep.ownRules") }}
{{- range .Values.watchNamespaces | default (list "") }}
{{- include "lockstep.role" (dict "chart" $ "name" $global "namespace" . "rules" "lockstep.rules") }}
{{- end }}
{{- if .Values.rbac.readNodes }}
{{- include "lockstep.role" (dict "chart" . "name" (print $global ":nodes") "namespace" "" "rules" "lockstep.nodeRules") }}
{{- end }}
