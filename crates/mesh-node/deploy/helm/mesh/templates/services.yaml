# Gives each pod a name, for seeds and `advertise`.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-peers
  labels: {{- include "mesh.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # A node is ready only once it has joined, so its name must resolve before that.
  publishNotReadyAddresses: true
  selector: {{- include "mesh.selector" . | nindent 4 }}
  ports:
    - { name: quic, port: 4433, targetPort: quic, protocol: UDP }
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "mesh.labels" . | nindent 4 }}
spec:
  type: {{ .Values.serviceType }}
  # An HTTP client's subscriptions and tickets are kept by one node.
  sessionAffinity: ClientIP
  selector: {{- include "mesh.selector" . | nindent 4 }}
  ports:
    - { name: api, port: 8443, targetPort: api, protocol: TCP }
