"""Hands Harepost one job over AMQP 1.0, with Qpid Proton: publish_amqp10.py AMQP_URL HOOK_URL"""

import sys

from proton import Message
from proton.utils import BlockingConnection


def publish(amqp_url: str, hook_url: str) -> None:
    connection = BlockingConnection(amqp_url)
    try:
        job = Message(id="order-42", body={"url": hook_url, "body": {"order": 42}})
        # Returns once the job is stored, and raises if it is rejected.
        connection.create_sender("jobs").send(job)
    finally:
        connection.close()


if __name__ == "__main__":
    publish(sys.argv[1], sys.argv[2])
