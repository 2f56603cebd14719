{{- $name := include "plc-edge.fullname" . }}
{{- $secrets := include "plc-edge.secrets" . | fromJsonArray }}
{{- /* The demo keeps the claim, which a later upgrade could not add, but never mounts it. */}}
{{- $data := ternary "demo-data" "data" (not (empty (include "plc-edge.isDemo" .))) }}
{{- $restricted := default dict .Values.securityContext }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "plc-edge.metadata" (list . "" dict) | nindent 2 }}
  annotations:
    plc-edge/persistence: {{ include "plc-edge.claim" . | quote }}
spec:
  serviceName: {{ $name }}
  replicas: {{ if .Values.stopped }}0{{ else }}{{ .Values.shards }}{{ end }}
  podManagementPolicy: Parallel  # shards do not depend on each other
  selector:
    matchLabels:
      {{- include "plc-edge.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "plc-edge.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        # The connector reloads every other key by itself, and keeps its connections.
        checksum/restart: {{ list .Values.shards .Values.http (include "plc-edge.parsed" . | fromJson).journal | toJson | sha256sum }}
        kubectl.kubernetes.io/default-container: plc-edge
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # their variables would begin with PLC_EDGE_
      terminationGracePeriodSeconds: 30
      {{- if .Values.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- include "plc-edge.placement" (list . "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName") }}
      securityContext:
        {{- $pod := deepCopy (default dict .Values.podSecurityContext) }}
        {{- with .Values.serial.group | default (ternary 20 nil (not (empty .Values.serial.devices))) }}
        {{- $_ := set $pod "supplementalGroups" (append (default list $pod.supplementalGroups) (int .)) }}
        {{- end }}
        {{- toYaml $pod | nindent 8 }}
      containers:
        - name: plc-edge
          {{- include "plc-edge.image" . | nindent 10 }}
          args: [run, /etc/plc-edge/plc-edge.yaml{{ if include "plc-edge.runsSimulated" . }}, --simulated{{ end }}]
          env:
            - name: PLC_EDGE_SHARD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- include "plc-edge.env" . | nindent 12 }}
          ports:
            - {name: http, containerPort: {{ .Values.http.port }}}
          {{- range $probe, $path := dict "startupProbe" "/healthz" "livenessProbe" "/healthz" "readinessProbe" "/readyz" }}
          {{ $probe }}:
            httpGet: {path: {{ $path }}, port: http}
            {{- with get $.Values $probe }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          resources:
            {{- default dict .Values.resources | toYaml | nindent 12 }}
          securityContext:
            {{- $context := deepCopy $restricted }}
            {{- if .Values.serial.devices }}
            {{- $_ := set (unset $context "allowPrivilegeEscalation") "privileged" true }}
            {{- end }}
            {{- toYaml $context | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/plc-edge, readOnly: true}
            - {name: {{ $data }}, mountPath: /data}
            {{- range $secrets }}
            - {name: {{ .volume }}, mountPath: {{ .path }}, readOnly: true}
            {{- end }}
            {{- range $index, $path := .Values.serial.devices }}
            - {name: serial-{{ $index }}, mountPath: {{ $path | quote }}}
            {{- end }}
        {{- if include "plc-edge.isDemo" . }}
        - name: simulator
          {{- include "plc-edge.image" . | nindent 10 }}
          args: [simulate, /etc/plc-edge/plc-edge.yaml]
          env:
            {{- include "plc-edge.env" . | nindent 12 }}
          resources: {requests: {cpu: 20m, memory: 64Mi}, limits: {memory: 128Mi}}
          securityContext:
            {{- toYaml $restricted | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/plc-edge, readOnly: true}
        {{- end }}
        {{- if include "plc-edge.hasDemoBroker" . }}
        # With no configuration, Mosquitto takes anonymous clients on loopback alone.
        - name: broker
          image: {{ .Values.demo.brokerImage | quote }}
          command: [mosquitto]
          resources: {requests: {cpu: 10m, memory: 16Mi}, limits: {memory: 64Mi}}
          securityContext:
            {{- toYaml $restricted | nindent 12 }}
        {{- end }}
      volumes:
        {{- include "plc-edge.configVolume" (list . $name) | nindent 8 }}
        {{- if or (include "plc-edge.isDemo" .) (not .Values.persistence.enabled) }}
        - name: {{ $data }}
          emptyDir: {}
        {{- end }}
        {{- range $secrets }}
        - name: {{ .volume }}
          {{- /* With no fsGroup, the files belong to root's group, and only the mode 0444 lets us read them. */}}
          secret: {secretName: {{ .name | quote }}, defaultMode: {{ if ($.Values.podSecurityContext).fsGroup }}288{{ else }}292{{ end }}}
        {{- end }}
        {{- range $index, $path := .Values.serial.devices }}
        - name: serial-{{ $index }}
          hostPath: {path: {{ $path | quote }}, type: CharDevice}
        {{- end }}
  {{- if .Values.persistence.enabled }}
  volumeClaimTemplates:
    - apiVersion: v1  # Kubernetes adds these two, and Argo CD would see a difference for ever
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size | quote }}
  {{- end }}
