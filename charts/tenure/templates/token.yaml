{{- if and .Values.sidecar.enabled (not .Values.token.existingSecret) }}
{{- $name := include "tenure.name" . }}
{{- $token := dig "data" "token" (randAlphaNum 48 | b64enc) (lookup "v1" "Secret" .Release.Namespace $name) }}
{{- $namespaces := list .Release.Namespace }}
{{- range include "tenure.istioPlugins" . | fromJsonArray }}
  {{- if .sidecar }}
    {{- $namespaces = append $namespaces .namespace }}
  {{- end }}
{{- end }}
{{- range uniq $namespaces }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ quote . }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep # Workloads that the chart does not own hold this token.
data:
  token: {{ quote $token }}
{{- end }}
{{- end }}
