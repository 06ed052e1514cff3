"""Sends what a JSON file describes with Qpid Proton, and prints each message's outcome."""

import json
import sys
import uuid

from proton import Data, Described, Message, SSLDomain, ulong
from proton.handlers import MessagingHandler
from proton.reactor import AtMostOnce, Container

IDS = {"ulong": ulong, "uuid": uuid.UUID, "binary": bytes.fromhex, "string": str}


def encode(spec):
    if "raw" in spec:
        return bytes.fromhex(spec["raw"])
    message = Message(subject=spec.get("subject"), properties=spec.get("properties"))
    if "id" in spec:
        message.id = IDS[spec.get("id_type", "string")](spec["id"])
    message.reply_to = spec.get("reply_to")
    message.correlation_id = spec.get("correlation_id")
    message.group_id = spec.get("group_id")
    message.durable = True
    message.ttl = spec.get("ttl", 0) / 1000
    message.expiry_time = spec.get("expiry", 0) / 1000
    message.body = spec["binary"].encode() if "binary" in spec else spec.get("value")
    sections = Data()
    for part in spec.get("data", []):
        sections.put_object(Described(ulong(0x75), part.encode()))
    return message.encode() + (sections.encode() if "data" in spec else b"")


class Send(MessagingHandler):
    def __init__(self, plan):
        super().__init__()
        self.plan = plan
        self.unsent = list(enumerate(plan["messages"]))[::-1]
        self.open = len(self.unsent)

    def on_start(self, event):
        plan, tls = self.plan, None
        if "ca" in plan:
            tls = SSLDomain(SSLDomain.MODE_CLIENT)
            tls.set_trusted_ca_db(plan["ca"])
            tls.set_peer_authentication(SSLDomain.VERIFY_PEER)
        if "cert" in plan:
            tls.set_credentials(plan["cert"], plan["key"], None)
        self.connection = event.container.connect(
            plan["url"],
            user=plan.get("user"),
            password=plan.get("password"),
            sasl_enabled=plan.get("sasl", True),
            allowed_mechs=plan.get("mechanism"),
            allow_insecure_mechs=True,
            ssl_domain=tls,
            reconnect=False,
        )
        options = AtMostOnce() if plan.get("settled") else None
        for number in range(plan.get("sessions", 1)):
            session = self.connection.session()
            session.open()
            for link in range(plan.get("links", 1)):
                address, name = plan.get("address", "jobs"), f"{number}-{link}"
                event.container.create_sender(session, address, name=name, options=options)

    def on_sendable(self, event):
        # A few at a time, so that every link gets some.
        share = len(self.unsent) if "links" not in self.plan else 5
        for _ in range(min(event.sender.credit, share, len(self.unsent))):
            index, spec = self.unsent.pop()
            delivery = event.sender.delivery(str(index))
            delivery.index = index
            event.sender.stream(encode(spec))
            event.sender.advance()
            if self.plan.get("settled"):
                delivery.settle()
                self.report(index, "sent")

    def on_accepted(self, event):
        self.report(event.delivery.index, "accepted")

    def on_rejected(self, event):
        cause = event.delivery.remote.condition
        self.report(event.delivery.index, f"rejected {cause.name} {cause.description}")

    def report(self, index, outcome):
        print(index, outcome, flush=True)
        self.open -= 1
        if self.open == 0:
            self.connection.close()

    def on_transport_error(self, event):
        print("error", event.transport.condition, flush=True)


with open(sys.argv[1], encoding="utf-8") as file:
    Container(Send(json.load(file))).run()
