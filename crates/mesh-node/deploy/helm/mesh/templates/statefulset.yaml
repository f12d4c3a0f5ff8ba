{{- $scheme := ternary "HTTPS" "HTTP" (dig "api" "tls" true .Values.config) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "mesh.labels" . | nindent 4 }}
spec:
  serviceName: {{ .Release.Name }}-peers
  replicas: {{ .Values.replicas }}
  # The first pod is not ready until it has met a second.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "mesh.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "mesh.labels" . | nindent 8 }}
      annotations:
        # A node reads node.yaml only when it starts.
        checksum/config: {{ include "mesh.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "mesh.selector" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: mesh
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run, --config, /etc/mesh/node.yaml]
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: MESH__ADVERTISE
              value: "$(POD_NAME).{{ include "mesh.peers" . }}"
            {{- if not .Values.identity.private }}
            - name: MESH__REALMS__0__IDENTITY
              value: /run/mesh/identity/$(POD_NAME)
            {{- end }}
            {{- with .Values.env }}{{ toYaml . | nindent 12 }}{{ end }}
          ports:
            - { name: quic, containerPort: 4433, protocol: UDP }
            - { name: api, containerPort: 8443, protocol: TCP }
          # Ten minutes to recover large logs.
          startupProbe:
            httpGet: { path: /healthz, port: api, scheme: {{ $scheme }} }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /healthz, port: api, scheme: {{ $scheme }} }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: api, scheme: {{ $scheme }} }
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/mesh }
            - { name: config, mountPath: /etc/mesh, readOnly: true }
            - name: identities
              mountPath: /run/mesh/identity
              readOnly: true
              {{- if .Values.identity.private }}
              subPathExpr: $(POD_NAME)
              {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ .Release.Name }} }
        # All pods share one template, so the volume has a folder for each.
        - name: identities
          projected:
            defaultMode: 288 # 0440
            sources:
              {{- range until (int .Values.replicas) }}
              {{- $pod := printf "%s-%d" $.Release.Name . }}
              - secret:
                  name: {{ $pod }}-identity
                  items:
                    {{- range list "cert.pem" "key.pem" "ca.pem" }}
                    - { key: {{ . }}, path: {{ $pod }}/{{ . }} }
                    {{- end }}
              - secret:
                  name: {{ $pod }}-identity
                  optional: true
                  items:
                    {{- range list "token.pub.pem" "crl.pem" }}
                    - { key: {{ . }}, path: {{ $pod }}/{{ . }} }
                    {{- end }}
              {{- end }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: { storage: {{ .Values.storage.size | quote }} }
