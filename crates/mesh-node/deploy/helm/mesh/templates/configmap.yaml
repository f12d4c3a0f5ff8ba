apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .Release.Name }}
  labels: {{- include "mesh.labels" . | nindent 4 }}
data: {{- merge (dict "node.yaml" (include "mesh.config" .)) .Values.files | toYaml | nindent 2 }}
