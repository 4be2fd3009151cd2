{{- define "tenure.name" -}}
{{- $name := ternary .Release.Name (printf "%s-tenure" .Release.Name) (contains "tenure" .Release.Name) -}}
{{- if not (regexMatch "^[a-z][a-z0-9-]*$" $name) }}
  {{- fail "the release's name becomes a Service's, so it must start with a letter and have no dot" }}
{{- end -}}
{{ $name | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "tenure.selector" -}}
app.kubernetes.io/name: tenure
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "tenure.labels" -}}
{{ include "tenure.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "tenure.tokenSecret" -}}
{{ .Values.token.existingSecret | default (include "tenure.name" .) }}
{{- end }}

{{/* Takes the root and a plugin's values. */}}
{{- define "tenure.filterImage" -}}
{{- $root := first . -}}
{{ $root.Values.filter.image }}:{{ coalesce (last .).tag $root.Values.filter.tag $root.Chart.AppVersion }}
{{- end }}

{{/* The Istio plugins, each with its name, namespace and role filled in. */}}
{{- define "tenure.istioPlugins" -}}
{{- $plugins := list }}
{{- range $name, $cache := .Values.istio.caches }}
  {{- $plugins = append $plugins (mergeOverwrite (dict "name" $name "namespace" $.Release.Namespace) $cache) }}
{{- end }}
{{- range $name, $origin := .Values.istio.origins }}
  {{- if hasKey $.Values.istio.caches $name }}
    {{- fail (printf "%s is in both istio.caches and istio.origins; give one another name" $name) }}
  {{- end }}
  {{- $defaults := dict "name" $name "namespace" $.Release.Namespace "isOrigin" true "sidecar" true }}
  {{- /* A pod's own calls must not pass its origin role. A gateway or a waypoint makes none. */}}
  {{- if $origin.selector }}
    {{- $_ := set $defaults "match" (list (dict "mode" "SERVER")) }}
  {{- end }}
  {{- $plugins = append $plugins (mergeOverwrite $defaults $origin) }}
{{- end }}
{{- toJson $plugins }}
{{- end }}

{{- define "tenure.sidecarSettings" -}}
{{- $settings := deepCopy (.Values.sidecar.settings | default dict) }}
{{- range list "token" "redis" "data_dir" "disk_capacity" }}
  {{- if hasKey $settings . }}
    {{- fail (printf "sidecar.settings.%s is the chart's to set: use token, redis and sidecar.disk" .) }}
  {{- end }}
{{- end }}
{{- with .Values.sidecar.disk }}
  {{- if .enabled }}
    {{- $gibibytes := mul (regexFind "^[0-9]+" .size | atoi) (ternary 1024 1 (hasSuffix "Ti" .size)) }}
    {{- $capacity := printf "%dMiB" (mul $gibibytes 850) }}
    {{- $settings = merge $settings (dict "data_dir" "/var/lib/tenure" "disk_capacity" $capacity) }}
  {{- end }}
{{- end }}
{{- with .Values.redis }}
  {{- if regexMatch "://.*:[^@]+@|pass(word)?=" .url }}
    {{- fail "redis.url would show its password in a ConfigMap; put that in redis.passwordSecret or redis.sentinelPasswordSecret" }}
  {{- end }}
  {{- if and (contains "@" .url) (not .passwordSecret.name) }}
    {{- fail "redis.url has a user's name before its @, which needs a password in redis.passwordSecret" }}
  {{- end }}
  {{- if and .tlsSecret (not (regexMatch "^(rediss|valkeys)" .url)) }}
    {{- fail "redis.tlsSecret needs a redis.url that starts with rediss" }}
  {{- end }}
  {{- if and .clientCertificate (not .tlsSecret) }}
    {{- fail "redis.clientCertificate needs redis.tlsSecret" }}
  {{- end }}
  {{- $url := .url }}
  {{- if .tlsSecret }}
    {{- $url = printf "%s%sca_file=/etc/redis-tls/ca.crt" $url (ternary "&" "?" (contains "?" $url)) }}
  {{- end }}
  {{- if .clientCertificate }}
    {{- $url = printf "%s&cert_file=/etc/redis-tls/tls.crt&key_file=/etc/redis-tls/tls.key" $url }}
  {{- end }}
  {{- if $url }}
    {{- $_ := set $settings "redis" $url }}
  {{- end }}
{{- end }}
{{- toPrettyJson $settings }}
{{- end }}
