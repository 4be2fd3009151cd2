{{- with .Values.sidecar }}
{{- if .enabled }}
{{- $name := include "tenure.name" $ }}
{{- $redis := $.Values.redis }}
{{- if and (gt (int .replicas) 1) (not $redis.url) }}
  {{- fail "more than one of sidecar.replicas needs redis.url, or each would grant leases that the others cannot revoke" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
data:
  settings.json: | {{- include "tenure.sidecarSettings" $ | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec:
  selector: {{- include "tenure.selector" $ | nindent 4 }}
  ports: [{ name: http, appProtocol: http, port: 7234 }]
---
# Unlike a Deployment, it never starts a pod while the one that it replaces may still be granting leases.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ .replicas }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "tenure.selector" $ | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "tenure.labels" $ | fromYaml) .podLabels | toYaml | nindent 8 }}
      {{- $annotations := dict "prometheus.io/scrape" "true" "prometheus.io/port" "7234" }}
      {{- $_ := set $annotations "checksum/settings" (include "tenure.sidecarSettings" $ | sha256sum) }}
      annotations: {{- mergeOverwrite $annotations .podAnnotations | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- with .pullSecret }}
      imagePullSecrets: [{ name: {{ quote . }} }]
      {{- end }}
      nodeSelector: {{ toJson .nodeSelector }}
      tolerations: {{ toJson .tolerations }}
      affinity: {{ toJson .affinity }}
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: tenure
          image: {{ printf "%s:%s" .image (.tag | default $.Chart.AppVersion) | quote }}
          args: [--config, /etc/tenure/settings.json]
          ports: [{ name: http, containerPort: 7234 }]
          env:
            - name: TENURE_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "tenure.tokenSecret" $ | quote }}, key: token }
            {{- if $redis.passwordSecret.name }}
            - name: TENURE_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {{ toJson $redis.passwordSecret }}
            {{- end }}
            {{- if $redis.sentinelPasswordSecret.name }}
            - name: TENURE_SENTINEL_PASSWORD
              valueFrom:
                secretKeyRef: {{ toJson $redis.sentinelPasswordSecret }}
            {{- end }}
          # It reads what is on its disk before it answers.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
          resources: {{ toJson .resources }}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/tenure, readOnly: true }
            {{- if $redis.tlsSecret }}
            - { name: redis-tls, mountPath: /etc/redis-tls, readOnly: true }
            {{- end }}
            {{- if .disk.enabled }}
            - { name: data, mountPath: /var/lib/tenure }
            {{- end }}
      volumes:
        - { name: settings, configMap: { name: {{ $name }} } }
        {{- with $redis.tlsSecret }}
        - { name: redis-tls, secret: { secretName: {{ quote . }} } }
        {{- end }}
  {{- if .disk.enabled }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .disk.storageClassName }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .disk.size }} }
  {{- end }}
{{- if gt (int .replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ quote $.Release.Namespace }}
  labels: {{- include "tenure.labels" $ | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "tenure.selector" $ | nindent 6 }}
{{- end }}
{{- end }}
{{- end }}
