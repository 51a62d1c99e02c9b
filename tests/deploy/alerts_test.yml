# For `promtool test rules`: each alert fires for the subject that has the fault, and for no other.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'lpvstream_drift_state{plant="changed", state="alarm"}', values: 0x9 1x400}
      - {series: 'lpvstream_drift_state{plant="well", state="alarm"}', values: 0x400}
      - {series: 'lpvstream_drift_state{plant="well", state="ok"}', values: 1x400}
      - {series: 'lpvstream_condition{plant="silent", condition="stale"}', values: 1x400}
      - {series: 'lpvstream_condition{plant="stuck", condition="held"}', values: 1x400}
      - {series: 'lpvstream_condition{plant="well", condition="held"}', values: 1x400}
      - {series: 'lpvstream_condition{plant="well", condition="stale"}', values: 0x27 1 1 1 0x400}
      - {series: 'lpvstream_payloads_rejected_total{plant="garbled"}', values: 0+1x400}
      - {series: 'lpvstream_payloads_rejected_total{plant="well"}', values: 0x24 1x400}
      - {series: 'up{job="lpvstream", instance="gone"}', values: 0x400}
      - {series: 'up{job="lpvstream", instance="full"}', values: 1x400}
      - {series: 'lpvstream_healthy{instance="full"}', values: 0x400}
      - {series: 'lpvstream_service_online{id="left"}', values: 0x400}
      - {series: 'lpvstream_service_online{id="here"}', values: 1x400}
      - {series: 'lpvstream_drift_watching{plant="blind"}', values: 0x400}
      - {series: 'lpvstream_drift_watching{plant="silent"}', values: 0x400}
      - {series: 'lpvstream_drift_watching{plant="well"}', values: 1x30 0x50 1x400}
      - {series: 'lpvstream_drift_info{plant="blind", reason="It is idle."}', values: 1x39 stale}
      - {series: 'lpvstream_drift_info{plant="blind", reason="It is stopped."}', values: _x40 1x400}
      - {series: 'lpvstream_drift_state{plant="seen", state="alarm"}', values: 0x9 1x400}
      - {series: 'lpvstream_drift_acknowledged{plant="seen"}', values: 0x15 1x400}
      - {series: 'lpvstream_drift_acknowledged{plant="changed"}', values: 0x400}
      - {series: 'lpvstream_model_usable{plant="changed"}', values: 1x9 0x400}
      - {series: 'lpvstream_model_version{plant="changed"}', values: 4x400}
      - {series: 'lpvstream_model_info{plant="changed", unusable="It has changed."}', values: 1x400}
      - {series: 'lpvstream_model_usable{plant="new"}', values: 0x400}
    alert_rule_test:
      - alertname: LpvstreamModelUnusable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {plant: changed, severity: warning}
            exp_annotations:
              summary: A controller may not rely on the model of changed
              description: It has changed.
      - alertname: LpvstreamNotWatching
        eval_time: 70m
        exp_alerts:
          - exp_labels: {plant: blind, severity: warning}
            exp_annotations:
              summary: blind has not been watched for drift for an hour
              description: It is stopped.
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname, plant, instance, id) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="LpvstreamDrift", plant="changed"}', value: 1}
          - {labels: '{alertname="LpvstreamModelUnusable", plant="changed"}', value: 1}
          - {labels: '{alertname="LpvstreamPlantSilent", plant="silent"}', value: 1}
          - {labels: '{alertname="LpvstreamPayloadsRejected", plant="garbled"}', value: 1}
          - {labels: '{alertname="LpvstreamUnreachable", instance="gone"}', value: 1}
          - {labels: '{alertname="LpvstreamUnhealthy", instance="full"}', value: 1}
          - {labels: '{alertname="LpvstreamServiceOffline", id="left"}', value: 1}
      - expr: count by (plant) (ALERTS{alertstate="firing", alertname="LpvstreamModelHeld"})
        eval_time: 370m
        exp_samples:
          - {labels: '{plant="stuck"}', value: 1}
