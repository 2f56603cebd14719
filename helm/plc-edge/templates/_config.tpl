{{- define "plc-edge.isDemo" -}}
{{- if not (or .Values.configText (.Values.config).devices) }}true{{ end }}
{{- end }}

{{- define "plc-edge.hasDemoBroker" -}}
{{- if and (include "plc-edge.isDemo" .) (not ((.Values.config).mqtt).url) }}true{{ end }}
{{- end }}

{{/* The demo takes another name wherever its values could leave the pod. */}}
{{- define "plc-edge.runsSimulated" -}}
{{- $byVariable := regexMatch "(?i)PLC_EDGE_(MQTT|OUTPUTS)" (toJson .Values.extraEnv) }}
{{- $mayLeave := or ((.Values.config).mqtt).url (.Values.config).outputs $byVariable }}
{{- if and (include "plc-edge.isDemo" .) $mayLeave }}true{{ end }}
{{- end }}

{{/* What Helm makes of the configuration, as JSON. It serves for checks alone, since Helm retypes values. */}}
{{- define "plc-edge.parsed" -}}
{{- ternary (default "" .Values.configText | fromYaml) (default dict .Values.config) (not (empty .Values.configText)) | toJson }}
{{- end }}

{{/* The text of plc-edge.yaml. */}}
{{- define "plc-edge.config" -}}
{{- if .Values.configText }}
{{- .Values.configText }}
{{- else }}
{{- $config := merge (deepCopy (default dict .Values.config)) (dict "node" .Release.Name "mqtt" dict) }}
{{- $mqtt := $config.mqtt }}
{{- if include "plc-edge.isDemo" . }}
{{- $_ := set $config "devices" (.Files.Get "files/demo-devices.yaml" | fromYaml).devices }}
{{- $_ := set $mqtt "url" (default "mqtt://127.0.0.1:1883" $mqtt.url) }}
{{- /* A real pod sees this file until it is replaced. It refuses to reload another journal, and opens none if it restarts. */}}
{{- $_ := set $config "journal" (merge (dict "storage" "memory") (default dict $config.journal)) }}
{{- end }}
{{- $_ := required "config.mqtt.url is needed" $mqtt.url }}
{{- $_ := set $config "data_dir" "/data" }}
{{- $_ := set $config "shards" (int .Values.shards) }}
{{- $_ := set $config "http" (dict "listen" (printf "[::]:%d" (int .Values.http.port)) "page" .Values.http.page) }}
{{- toYaml $config }}
{{ end }}
{{- end }}

{{/* The content of a ConfigMap with the configuration and its lists. */}}
{{- define "plc-edge.files" -}}
data:
  plc-edge.yaml: {{ include "plc-edge.config" . | toJson }}
  {{- range $name, $text := .Values.tagLists }}
  {{ $name | quote }}: {{ $text | toJson }}
  {{- end }}
{{- with .Values.tagListsBase64 }}
binaryData:
  {{- range $name, $text := . }}
  {{ $name | quote }}: {{ nospace $text | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes the root and the name of such a ConfigMap. */}}
{{- define "plc-edge.configVolume" -}}
- name: config
  {{- with (first .).Values.tagListsConfigMap }}
  projected:
    sources:
      - configMap: {name: {{ last $ }}}
      - configMap: {name: {{ . | quote }}}
  {{- else }}
  configMap: {name: {{ last . }}}
  {{- end }}
{{- end }}

{{/*
How many copies of the files fit into Helm's record of a release, which is gzipped, put in base64 and kept in a
Secret of at most 1 MiB. A release needs two (its values and its ConfigMap), and the check a third.
Templates cannot compress, so the factors are estimates from above. A workbook is compressed already.
*/}}
{{- define "plc-edge.copiesThatFit" -}}
{{- $packed := div (len (include "plc-edge.config" .)) 3 }}
{{- range .Values.tagLists }}{{ $packed = add $packed (div (len .) 3) }}{{ end }}
{{- range .Values.tagListsBase64 }}
{{- $packed = add $packed (div (mul (len (nospace .)) (ternary 76 33 (hasPrefix "UEsD" (trim .)))) 100) }}
{{- end }}
{{- div 755000 (max 1 $packed) }}
{{- end }}

{{- define "plc-edge.hasCheck" -}}
{{- if and (ne (toString (.Values.check).enabled) "false") (ge (include "plc-edge.copiesThatFit" . | int) 3) }}true{{ end }}
{{- end }}
