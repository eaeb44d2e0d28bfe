{{- define "lockstep.name" -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-operator
{{- end }}

{{/* For objects outside the release's namespace, which releases of the same name must not share. */}}
{{- define "lockstep.globalName" -}}
{{ include "lockstep.name" . }}:{{ .Release.Namespace }}
{{- end }}

{{/* A Deployment's selector cannot change. The nodes' NetworkPolicy relies on the first two. */}}
{{- define "lockstep.selector" -}}
app.kubernetes.io/name: lockstep
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "lockstep.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end }}

{{- define "lockstep.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "lockstep.name" . }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}
