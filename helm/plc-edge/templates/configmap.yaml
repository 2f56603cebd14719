{{- include "plc-edge.refusals" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "plc-edge.metadata" (list . "" dict) | nindent 2 }}
{{ include "plc-edge.files" . }}
