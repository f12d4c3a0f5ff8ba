{{- define "mesh.selector" -}}
app.kubernetes.io/name: mesh
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "mesh.labels" -}}
{{ include "mesh.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* What follows a pod's name in its address. */}}
{{- define "mesh.peers" -}}
{{ .Release.Name }}-peers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:4433
{{- end }}

{{- define "mesh.config" -}}
{{- $seeds := list }}
{{- range until (int (min 3 .Values.replicas)) }}
{{- $seeds = append $seeds (printf "%s-%d.%s" $.Release.Name . (include "mesh.peers" $)) }}
{{- end }}
{{- $realm := deepCopy .Values.realm }}
{{- $_ := set $realm "identity" "/run/mesh/identity" }}
{{- $_ := set $realm "seeds" (concat $seeds ($realm.seeds | default list)) }}
{{- $base := dict "listen" "0.0.0.0:4433" "data_dir" "/var/lib/mesh/data" "api" (dict "listen" "0.0.0.0:8443") }}
{{- mergeOverwrite $base (deepCopy .Values.config) (dict "realms" (list $realm)) | toYaml }}
{{- end }}
