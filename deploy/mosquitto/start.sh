#!/bin/sh
# Gives the service's account the password in MQTT_PASSWORD, keeps the other accounts, and starts the broker.
set -eu
umask 077
touch data/passwords
mosquitto_passwd -b data/passwords lpvstream "$MQTT_PASSWORD"
exec mosquitto -c config/mosquitto.conf
