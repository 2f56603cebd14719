{{/* What the schema cannot see. Each failure comes before anything in the cluster is changed. */}}
{{- define "plc-edge.refusals" -}}
{{- if and .Values.configText .Values.config }}
{{- fail "give the configuration as configText or as config, not as both. With --reuse-values, add --set config=null" }}
{{- end }}

{{- $notText := "[\\x{FFFD}\\x00]" }}
{{- if regexMatch $notText (default "" .Values.configText) }}
{{- fail "configText is not UTF-8 text; save the file as UTF-8" }}
{{- end }}
{{- $size := len (include "plc-edge.config" .) }}
{{- range $name, $text := .Values.tagLists }}
{{- if regexMatch $notText $text }}
{{- fail (printf "%s is not UTF-8 text. Give it in base64 under tagListsBase64, or in the ConfigMap that tagListsConfigMap names" $name) }}
{{- end }}
{{- $size = add $size (len $text) }}
{{- end }}
{{- range .Values.tagListsBase64 }}{{ $size = add $size (div (mul 3 (len (nospace .))) 4) }}{{ end }}
{{- if or (gt $size 1048576) (lt (include "plc-edge.copiesThatFit" . | int) 2) }}
{{- fail (printf "the configuration and its lists have %d KiB, which is too much: Helm keeps two copies in a record of 1 MiB, so the limit is 360 KiB of workbooks or 1 MiB of text. Put the lists in a ConfigMap of your own, and name it in tagListsConfigMap" (div $size 1024)) }}
{{- end }}

{{- $parsed := include "plc-edge.parsed" . | fromJson }}
{{- $brokers := pick $parsed "mqtt" "outputs" | toJson }}
{{- if $parsed.Error }}{{ $brokers = regexReplaceAll "(?m)(^|\\s)#.*$" (default "" .Values.configText) "" }}{{ end }}
{{- if regexMatch "\\bpassword\"?: ?(\"[^\"]|[^\"n\\s]|n[^u])|://[^/@\"\\s]*:[^\"\\s]*@" $brokers }}
{{- fail "a password in the configuration would be stored in a ConfigMap; use mqtt.credentials.existingSecret, or outputs.<name>.credentials.existingSecret" }}
{{- end }}
{{- if and (hasKey $parsed "shards") $parsed.shards (ne (int $parsed.shards) (int .Values.shards)) }}
{{- fail (printf "the configuration has shards: %v, and the chart has shards: %v. Set the chart's value, and remove the key from the file" $parsed.shards .Values.shards) }}
{{- end }}
{{- range $name, $_ := .Values.outputs }}
{{- if not (or $parsed.Error (hasKey (default dict $parsed.outputs) $name)) }}
{{- fail (printf "outputs.%s has Secrets, but the configuration has no output of that name" $name) }}
{{- end }}
{{- end }}

{{- $name := include "plc-edge.fullname" . }}
{{- $kubectl := printf "kubectl -n %s" .Release.Namespace }}
{{- $old := lookup "apps/v1" "StatefulSet" .Release.Namespace $name }}
{{- if include "plc-edge.isDemo" . }}
{{- $pods := list (dig "spec" "template" dict $old) }}
{{- if and .Release.IsUpgrade (not $old) }}
{{- /* The lost values may have held the name too. While a volume is enlarged, there are only the pods. */}}
{{- $pods = list (lookup "v1" "Pod" .Release.Namespace (print $name "-0")) }}
{{- range (lookup "apps/v1" "StatefulSet" .Release.Namespace "").items }}
{{- $labels := default dict .metadata.labels }}
{{- if and (eq (get $labels "app.kubernetes.io/instance") $.Release.Name) (regexMatch (printf "^%s-[0-9]+\\." $.Chart.Name) (get $labels "helm.sh/chart")) }}
{{- $pods = append $pods .spec.template }}
{{- end }}
{{- end }}
{{- end }}
{{- range $pods }}
{{- $containers := list }}
{{- range dig "spec" "containers" list . }}{{ $containers = append $containers .name }}{{ end }}
{{- if and $containers (not (has "simulator" $containers)) }}
{{- fail (printf "these values have no devices, so the upgrade would turn the release %s into the demo. Helm forgets earlier values when it is given any: give them all again, with --set-file configText=plc-edge.yaml, or add --reuse-values. To try the demo, install it under another release name" $.Release.Name) }}
{{- end }}
{{- end }}
{{- end }}
{{- $wanted := dig "spec" "replicas" 0 $old | int }}
{{- if and (not .Values.stopped) $wanted (ne $wanted (int .Values.shards)) }}
{{- fail "while shards changes, two pods could hold one PLC. First upgrade with --reuse-values --set stopped=true and the old shards, and wait for the pods to end" }}
{{- end }}
{{- if and (not .Values.stopped) (not $wanted) (dig "status" "replicas" 0 $old | int) }}
{{- fail (printf "the old pods have not ended yet, so two pods could hold one PLC. See: %s get pods" $kubectl) }}
{{- end }}
{{- $claim := dig "metadata" "annotations" "plc-edge/persistence" "" $old }}
{{- if and $claim (ne $claim (include "plc-edge.claim" .)) }}
{{- fail (printf "Kubernetes does not let persistence change in a StatefulSet; it was %s. For a new size, patch each claim, run `%s delete statefulset %s --cascade=orphan`, and upgrade again. The pods keep running" $claim $kubectl $name) }}
{{- end }}
{{- end }}

{{- define "plc-edge.claim" -}}
{{- with .Values.persistence }}{{ ternary (print .size " " (default "" .storageClass) | trim) "off" (not (not .enabled)) }}{{ end }}
{{- end }}
