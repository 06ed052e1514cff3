"""Publishes one message over WebSocket with Paho, and prints "done" once it is acknowledged."""

import json
import sys

import paho.mqtt.client as mqtt

with open(sys.argv[1], encoding="utf-8") as file:
    plan = json.load(file)

version = [mqtt.CallbackAPIVersion.VERSION2] if hasattr(mqtt, "CallbackAPIVersion") else []
client = mqtt.Client(*version, client_id="paho", transport="websockets")
if "ca" in plan:
    client.tls_set(plan["ca"])
client.connect("127.0.0.1", plan["port"])
client.loop_start()
client.publish("a/paho", plan["payload"], qos=1).wait_for_publish()
client.disconnect()
print("done")
