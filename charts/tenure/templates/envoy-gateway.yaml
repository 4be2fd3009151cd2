{{- define "tenure.envoyProxy" -}}
# By default these come after wasm filters, where a hit never reaches them.
filterOrder:
  - { name: envoy.filters.http.rbac, before: envoy.filters.http.wasm }
  - { name: envoy.filters.http.local_ratelimit, before: envoy.filters.http.wasm }
  - { name: envoy.filters.http.ratelimit, before: envoy.filters.http.wasm }
# Gives each of a rule's weighted backends a cluster, and so copies, of its own.
mergeBackends: {}
bootstrap:
  type: Merge
  value: |
    # Turns the cache's name into a Prometheus label, as the dashboard expects.
    stats_config:
      stats_tags: [{ tag_name: cache, regex: '^wasmcustom\.tenure\.(cache\.(.+?)\.)' }]
{{ end }}

{{- $taken := dict }}
{{- range $name, $cache := .Values.envoyGateway.caches }}
{{- $gateway := printf "%s/%s" (.namespace | default $.Release.Namespace) .gateway }}
{{- if hasKey $taken $gateway }}
  {{- fail (printf "the Gateway %s has two caches, and would use only one" $gateway) }}
{{- end }}
{{- $_ := set $taken $gateway true }}
{{- $settings := mergeOverwrite (dict "name" $name "on_invalid_settings" "bypass") (.settings | default dict) }}
{{- $proxy := include "tenure.envoyProxy" $ | fromYaml }}
{{- /* Envoy Gateway refuses the two together. */}}
{{- if (.proxy | default dict).mergeGateways }}
  {{- $_ := unset $proxy "mergeBackends" }}
{{- end }}
{{- range $key, $value := .proxy }}
  {{- if kindIs "invalid" $value }}
    {{- $_ := unset $proxy $key }}
  {{- else if eq $key "filterOrder" }}
    {{- $_ := set $proxy $key (concat $value $proxy.filterOrder) }}
  {{- else }}
    {{- $_ := set $proxy $key $value }}
  {{- end }}
{{- end }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: {{ include "tenure.name" $ }}-{{ $name }}
  namespace: {{ .namespace | default $.Release.Namespace | quote }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec: {{- toYaml $proxy | nindent 2 }}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: {{ include "tenure.name" $ }}-{{ $name }}
  namespace: {{ .namespace | default $.Release.Namespace | quote }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec:
  targetRefs:
    - { group: gateway.networking.k8s.io, kind: Gateway, name: {{ quote .gateway }} }
  wasm:
    - name: tenure
      code:
        type: Image
        image:
          url: {{ include "tenure.filterImage" (list $ .) | quote }}
          {{- with $.Values.filter.pullSecret }}
          pullSecretRef: { name: {{ quote . }} }
          {{- end }}
      failOpen: true
      {{- if kindIs "map" $settings.purge_token }}
      env:
        hostKeys: [{{ quote $settings.purge_token.env }}]
      {{- end }}
      config: {{- toYaml $settings | nindent 8 }}
{{- end }}
