# Every shard reads the same list of plants. Replace the broker and the plant with your own.
apiVersion: v1
kind: ConfigMap
metadata:
  name: lpvstream
data:
  lpvstream.toml: |
    state_dir = "/var/lib/lpvstream/state"
    workers = 2  # the pod's cores; the default would be the node's

    [broker]
    url = "mqtt://mosquitto:1883"
    username = "lpvstream"
    password_env = "MQTT_PASSWORD"

    [http]
    listen = "0.0.0.0:8050"

    [plants.cell]
    inputs = ["current"]
    outputs = ["overpotential"]
    scheduling = ["soc", "1/soc"]
    sample_time = 1.0
    window = 40000
    realize_every = 2000
  dashboard.toml: |
    [broker]
    url = "mqtt://mosquitto:1883"
    username = "dashboard"
    password_env = "MQTT_PASSWORD"

    [http]
    listen = "0.0.0.0:8050"
