"""A receiver that checks Standard Webhooks signatures: WEBHOOK_SECRET=whsec_... verify_receiver.py PORT"""

import base64
import hmac
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

KEY = base64.b64decode(os.environ["WEBHOOK_SECRET"].removeprefix("whsec_"))
# An older request may be one that somebody has recorded and sent again.
MAX_AGE_SECONDS = 300


def is_signed(message_id: str, timestamp: str, signatures: str, body: bytes) -> bool:
    digest = hmac.digest(KEY, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    expected = b"v1," + base64.b64encode(digest)
    is_fresh = timestamp.isdecimal() and abs(time.time() - int(timestamp)) <= MAX_AGE_SECONDS
    return is_fresh and any(hmac.compare_digest(one.encode(), expected) for one in signatures.split())


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", "0")))
        message_id, timestamp, signatures = (
            self.headers.get(f"webhook-{name}", "") for name in ("id", "timestamp", "signature")
        )
        is_genuine = is_signed(message_id, timestamp, signatures, body)
        if is_genuine:
            print(f"Verified {message_id}: {body.decode(errors='replace')}", flush=True)
        self.send_response(204 if is_genuine else 401)
        self.end_headers()


server = HTTPServer(("127.0.0.1", int(sys.argv[1])), Receiver)
print("Waiting for webhooks", flush=True)
server.serve_forever()
