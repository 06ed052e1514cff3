"""Does with Qpid Proton what JMS clients do, and prints how each link ends."""

import json
import sys
import time

from proton import Data, Message, Terminus, symbol
from proton.reactor import LinkOption
from proton.utils import BlockingConnection, LinkDetached


class Coordinator(LinkOption):
    def apply(self, link):
        link.target.type = Terminus.COORDINATOR
        link.target.capabilities.put_array(False, Data.SYMBOL)


class TemporaryQueue(LinkOption):
    def apply(self, link):
        link.target.dynamic = True


with open(sys.argv[1], encoding="utf-8") as file:
    plan = json.load(file)
connection = BlockingConnection(plan["url"], timeout=20)
for open_link in (
    lambda: connection.create_sender(None, name="a", options=Coordinator()),
    lambda: connection.create_sender(None, name="b", options=TemporaryQueue()),
    lambda: connection.create_receiver(None, name="c", dynamic=True),
):
    try:
        open_link()
        connection.wait(lambda: False)
    except LinkDetached as detached:
        print(detached)

sender = connection.create_sender("jobs")
due = int(time.time() * 1000) + 5000
for name, more in {
    "time": {"annotations": {symbol("x-opt-delivery-time"): due}},
    "delay": {"annotations": {symbol("x-opt-delivery-delay"): 5000}},
    "header": {"properties": {"x-delay": 5000}},
    "gzip": {"content_encoding": "gzip"},
    "charset": {"content_encoding": "UTF-8"},
}.items():
    sender.send(Message(id=name, body=b"x", inferred=True, **more))
connection.close()
