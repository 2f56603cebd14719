{{/* Each existing Secret that an output uses, as JSON: its volume, its place, and the variables that name its files. */}}
{{- define "plc-edge.secrets" -}}
{{- $outputs := list (list "MQTT" "" .Values.mqtt) }}
{{- range $index, $name := keys (default dict .Values.outputs) | sortAlpha }}
{{- $variable := printf "OUTPUTS__%s" ($name | upper | replace "-" "_") }}
{{- $outputs = append $outputs (list $variable (printf "-%d" $index) (get $.Values.outputs $name)) }}
{{- end }}
{{- $kinds := dict
  "credentials" (list (list "USERNAME_FILE" "usernameKey" "username") (list "PASSWORD_FILE" "passwordKey" "password"))
  "tls" (list (list "TLS__CA_FILE" "caKey" "ca.crt") (list "TLS__CERT_FILE" "certKey" "") (list "TLS__KEY_FILE" "keyKey" "")) }}
{{- $secrets := list }}
{{- range $output := $outputs }}
{{- range $kind, $files := $kinds }}
{{- $given := default dict (get (default dict (last $output)) $kind) }}
{{- if $given.existingSecret }}
{{- $volume := print $kind (index $output 1) }}
{{- $path := printf "/etc/plc-edge-%s" $volume }}
{{- $env := dict }}
{{- range $file := $files }}
{{- with dig (index $file 1) (index $file 2) $given }}
{{- $_ := set $env (printf "PLC_EDGE_%s__%s" (first $output) (first $file)) (printf "%s/%s" $path .) }}
{{- end }}
{{- end }}
{{- $secrets = append $secrets (dict "volume" $volume "path" $path "name" $given.existingSecret "env" $env) }}
{{- end }}
{{- end }}
{{- end }}
{{- toJson $secrets }}
{{- end }}

{{/* The chart's own settings, which override the file. The connector and the check get the same. */}}
{{- define "plc-edge.env" -}}
- {name: PLC_EDGE_DATA_DIR, value: /data}
- {name: PLC_EDGE_SHARDS, value: "{{ int .Values.shards }}"}
- {name: PLC_EDGE_HTTP__LISTEN, value: "[::]:{{ int .Values.http.port }}"}
- {name: PLC_EDGE_HTTP__PAGE, value: "{{ not (not .Values.http.page) }}"}
{{- with .Values.timeZone }}
- {name: TZ, value: {{ . | quote }}}
{{- end }}
{{- range include "plc-edge.secrets" . | fromJsonArray }}
{{- range $name, $path := .env }}
- {name: {{ $name }}, value: {{ $path | quote }}}
{{- end }}
{{- end }}
{{- with .Values.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end }}
