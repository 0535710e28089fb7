apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "datacache.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  # One operator at a time. Agents serve without it.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "datacache.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "datacache.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "datacache.name" . }}
      {{- range $field := list "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "datacache.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [/usr/local/bin/datacache-operator]
          args:
            - run
            - {{ print "--image=" (include "datacache.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.image.pullSecrets }}
            - {{ print "--image-pull-secret=" . | quote }}
            {{- end }}
            {{- range .Values.allowedHostPaths }}
            - {{ print "--allowed-host-path=" . | quote }}
            {{- end }}
          env:
            - {name: RUST_LOG, value: {{ .Values.logLevel }}}
          ports:
            - {name: health, containerPort: 8080, protocol: TCP}
          readinessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
