{{- if include "plc-edge.hasCheck" . }}
{{- $name := printf "%s-check" (include "plc-edge.fullname" .) }}
# Hooks run before the release's own ConfigMap is changed, so the check has a copy of the new files.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "plc-edge.metadata" (list . "-check" dict) | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{ include "plc-edge.files" . }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "plc-edge.metadata" (list . "-check" dict) | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 0
  activeDeadlineSeconds: {{ default 240 (.Values.check).timeoutSeconds }}
  template:
    metadata:
      labels:  # not the connector's, or its Services and its StatefulSet would select this pod
        app.kubernetes.io/name: {{ $name }}
        app.kubernetes.io/instance: {{ .Release.Name | quote }}
        sidecar.istio.io/inject: "false"
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- include "plc-edge.placement" (list . "imagePullSecrets" "nodeSelector" "tolerations") }}
      {{- with (.Values.affinity).nodeAffinity }}
      affinity:
        {{- dict "nodeAffinity" . | toYaml | nindent 8 }}
      {{- end }}
      securityContext:
        {{- default dict .Values.podSecurityContext | toYaml | nindent 8 }}
      containers:
        - name: check
          {{- include "plc-edge.image" . | nindent 10 }}
          args: [check, /etc/plc-edge/plc-edge.yaml]
          terminationMessagePolicy: FallbackToLogsOnError
          env:
            {{- include "plc-edge.env" . | nindent 12 }}
          resources:  # without a device plugin's port, which the running pod holds
            {{- range $kind := list "requests" "limits" }}
            {{ $kind }}: {{ pick (default dict (get (default dict $.Values.resources) $kind)) "cpu" "memory" | toJson }}
            {{- end }}
          securityContext:
            {{- default dict .Values.securityContext | toYaml | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/plc-edge, readOnly: true}
      volumes:
        {{- include "plc-edge.configVolume" (list . $name) | nindent 8 }}
{{- end }}
