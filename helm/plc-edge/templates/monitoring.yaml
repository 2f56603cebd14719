{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "plc-edge.metadata" (list . "" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "plc-edge.selectorLabels" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - {port: http, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "plc-edge.metadata" (list . "" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- /* Each release alerts on its own pods alone. */}}
  {{- $own := printf "job=%q, namespace=%q" (include "plc-edge.fullname" .) .Release.Namespace }}
  {{- $rules := .Files.Get "files/alerts.yaml" | replace ") < 1\n" (printf ") < %d\n" (int .Values.shards)) }}
  {{- regexReplaceAllLiteral "job=~\"[^\"]*\"" $rules $own | nindent 2 }}
{{- end }}
{{- if .Values.grafanaDashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "plc-edge.metadata" (list . "-dashboard" .Values.grafanaDashboard.labels) | nindent 2 }}
data:
  plc-edge.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
