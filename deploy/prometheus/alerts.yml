groups:
  - name: lpvstream-plants
    rules:
      - alert: LpvstreamDrift
        # No `for`: the drift test has its own threshold and hysteresis.
        expr: >-
          max by (plant) (lpvstream_drift_state{state="alarm"}) == 1
          unless on (plant) lpvstream_drift_acknowledged == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.plant }} no longer behaves like its reference model"

      - alert: LpvstreamModelUnusable
        # Of plants that have a model. The wait lets a brief trip outside the scheduling's range pass.
        expr: >-
          max by (plant) (lpvstream_model_usable) == 0
          and on (plant) lpvstream_model_version
          unless on (plant) lpvstream_condition{condition="offline"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A controller may not rely on the model of {{ $labels.plant }}"
          description: >-
            {{ with printf "lpvstream_model_info{plant=%q}" $labels.plant | query }}{{ . | first | label "unusable" }}{{ end }}

      - alert: LpvstreamNotWatching
        # A silent plant and an offline service have alerts of their own.
        expr: >-
          max by (plant) (lpvstream_drift_watching) == 0
          unless on (plant) lpvstream_condition{condition=~"stale|offline"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }} has not been watched for drift for an hour"
          description: >-
            {{ with printf "lpvstream_drift_info{plant=%q}" $labels.plant | query }}{{ . | first | label "reason" }}{{ end }}

      - alert: LpvstreamPlantSilent
        expr: max by (plant) (lpvstream_condition{condition="stale"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }} has stopped sending samples"

      - alert: LpvstreamPayloadsRejected
        expr: max by (plant) (increase(lpvstream_payloads_rejected_total[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.plant }} keeps sending payloads that cannot be read"

      - alert: LpvstreamModelHeld
        # A held model that passes its drift tests is as good as a new one.
        expr: >-
          max by (plant) (lpvstream_condition{condition="held"}) == 1
          unless on (plant) lpvstream_drift_state{state="ok"} == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "No new model of {{ $labels.plant }} for six hours, and no drift test vouches for the old one"

  - name: lpvstream-services
    rules:
      - alert: LpvstreamUnreachable
        expr: up{job="lpvstream"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: LpvstreamUnhealthy
        expr: lpvstream_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not taking samples; its /healthz says why"

      - alert: LpvstreamServiceOffline
        expr: min by (id) (lpvstream_service_online) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The service {{ $labels.id }} has left the broker"
