"""Takes one reply with Qpid Proton. Prints its correlation id's type and value, and its job's id."""

import json
import sys
import uuid

from proton.utils import BlockingConnection

with open(sys.argv[1], encoding="utf-8") as file:
    plan = json.load(file)
connection = BlockingConnection(
    plan["url"], user=plan["user"], password=plan["password"],
    allowed_mechs="PLAIN", allow_insecure_mechs=True
)
receiver = connection.create_receiver(plan["address"], credit=1)
reply = receiver.receive(timeout=30)
receiver.accept()
correlation = reply.correlation_id
if isinstance(correlation, uuid.UUID):
    shown = f"uuid {correlation}"
elif isinstance(correlation, str):
    shown = f"string {correlation}"
else:
    shown = f"binary {bytes(correlation).hex()}"
print(shown, json.loads(bytes(reply.body))["message_id"], flush=True)
connection.close()
