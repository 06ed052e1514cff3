"""A broker of one topic with durable subscriptions, as the AMQP JMS mapping defines them, on Qpid Proton.

A subscription is known by its container id and link name. Closing the link ends it, and a detach does not.
"""

import json
import sys

from proton import Terminus
from proton.handlers import MessagingHandler
from proton.reactor import Container


class Topic(MessagingHandler):
    def __init__(self, port):
        super().__init__()
        self.port, self.backlogs, self.links = port, {}, {}

    def on_start(self, event):
        event.container.listen(f"127.0.0.1:{self.port}")
        print("listening", flush=True)

    def on_link_opening(self, event):
        link, source = event.link, event.link.remote_source
        link.source.copy(source)
        link.target.copy(link.remote_target)
        if link.is_sender and source.durability and source.expiry_policy == Terminus.EXPIRE_NEVER:
            link.key = (event.connection.remote_container, link.name)
            self.backlogs.setdefault(link.key, [])
            self.links[link.key] = link
            print("subscribed", *link.key, flush=True)

    def on_link_closing(self, event):
        if event.link.is_sender:
            del self.backlogs[event.link.key]

    def on_disconnected(self, event):
        self.links = {key: link for key, link in self.links.items() if link.connection != event.connection}

    on_connection_closing = on_disconnected

    def on_message(self, event):
        for backlog in self.backlogs.values():
            backlog.append(event.message)
        self.on_sendable(event)

    def on_sendable(self, _event):
        for key, link in self.links.items():
            while link.credit and self.backlogs.get(key):
                link.send(self.backlogs[key].pop(0))


with open(sys.argv[1], encoding="utf-8") as file:
    Container(Topic(json.load(file)["port"])).run()
