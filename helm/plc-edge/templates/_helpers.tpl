{{- define "plc-edge.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* Legal for a Service, and short enough for a StatefulSet's revision label or a listener's name after it. */}}
{{- define "plc-edge.fullname" -}}
{{- $name := include "plc-edge.name" . }}
{{- $own := ternary .Release.Name (printf "%s-%s" .Release.Name $name) (contains $name .Release.Name) }}
{{- $own = regexReplaceAll "[^a-z0-9-]" (default $own .Values.fullnameOverride | lower) "-" }}
{{- regexReplaceAll "-+$" (regexReplaceAll "^([^a-z])" $own "plc-${1}" | trunc 47) "" }}
{{- end }}

{{- define "plc-edge.selectorLabels" -}}
app.kubernetes.io/name: {{ include "plc-edge.name" . | quote }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "plc-edge.labels" -}}
{{ include "plc-edge.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Takes the root, a name's suffix and further labels. */}}
{{- define "plc-edge.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "plc-edge.fullname" $root }}{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "plc-edge.labels" $root | nindent 2 }}
  {{- with index . 2 }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "plc-edge.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes the root, and the names of the values that say where a pod may run. */}}
{{- define "plc-edge.placement" -}}
{{- $values := (first .).Values }}
{{- range $key := rest . }}
{{- with get $values $key }}
{{- dict $key . | toYaml | nindent 6 }}
{{- end }}
{{- end }}
{{- end }}
