{{- range include "tenure.istioPlugins" . | fromJsonArray }}
{{- $settings := mergeOverwrite (dict "name" .name "on_invalid_settings" "bypass") (.settings | default dict) }}
{{- $wasm := dict "url" (printf "oci://%s" (include "tenure.filterImage" (list $ .))) "failStrategy" "FAIL_OPEN" "pluginConfig" $settings }}
{{- if hasKey $settings "sidecar" }}
  {{- fail (printf "the sidecar in the settings of %s is the chart's to set: a cache asks for it with `sidecar: true`" .name) }}
{{- end }}
{{- if .isOrigin }}
  {{- $_ := set $settings "role" "origin" }}
  {{- /* A write that skipped the origin role would leave leases standing. */}}
  {{- $_ := set $wasm "failStrategy" "FAIL_RELOAD" }}
{{- else if eq (toString $settings.role) "origin" }}
  {{- fail (printf "istio.caches.%s has the origin role, so it belongs in istio.origins" .name) }}
{{- else if and (has $settings.consistency (list "invalidate" "split")) (not .sidecar) }}
  {{- fail (printf "istio.caches.%s uses leases, so it needs `sidecar: true`" .name) }}
{{- end }}
{{- if .sidecar }}
  {{- if not $.Values.sidecar.enabled }}
    {{- fail (printf "%s needs the sidecar, and sidecar.enabled is false" .name) }}
  {{- end }}
  {{- $cluster := printf "outbound|7234||%s.%s.svc.%s" (include "tenure.name" $) $.Release.Namespace $.Values.clusterDomain }}
  {{- $_ := set $settings "sidecar" (dict "cluster" $cluster "token" (dict "env" "TENURE_TOKEN")) }}
{{- end }}
{{- $variables := list }}
{{- if .sidecar }}
  {{- $variables = append $variables (dict "name" "TENURE_TOKEN" "valueFrom" "HOST") }}
{{- end }}
{{- with $settings.purge_token }}
  {{- if kindIs "map" . }}
    {{- $variables = append $variables (dict "name" .env "valueFrom" "HOST") }}
  {{- end }}
{{- end }}
{{- with $variables }}
  {{- $_ := set $wasm "vmConfig" (dict "env" (uniq .)) }}
{{- end }}
{{- with $.Values.filter.pullSecret }}
  {{- $_ := set $wasm "imagePullSecret" . }}
{{- end }}
{{- /* STATS comes after authentication and authorization, so a hit has passed both. */}}
{{- $spec := merge (dict "phase" "STATS") (pick . "match" "targetRefs") }}
{{- with .selector }}
  {{- $_ := set $spec "selector" (dict "matchLabels" .) }}
{{- end }}
---
apiVersion: extensions.istio.io/v1alpha1
kind: {{ $.Values.istio.kind }}
metadata:
  name: {{ include "tenure.name" $ }}-{{ .name }}
  namespace: {{ quote .namespace }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec: {{- merge $spec (ternary $wasm (dict "wasm" $wasm) (eq $.Values.istio.kind "WasmPlugin")) | toYaml | nindent 2 }}
{{- end }}
