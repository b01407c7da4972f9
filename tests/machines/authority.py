"""Certificates for the tests."""

import ssl
from datetime import UTC, datetime, timedelta

import trustme

DAY = timedelta(days=1)


class Authority:
    def __init__(self, folder, name="ca"):
        self._ca = trustme.CA()
        self._folder = folder
        self.file = folder / f"{name}.pem"
        self._ca.cert_pem.write_to_path(self.file)

    def issue(self, server, *names, days=(-1, 1)):
        """Write the server's files, perhaps over older ones, and return its settings."""
        start, end = (datetime.now(UTC) + count * DAY for count in days)
        issued = self._ca.issue_cert(*(names or ["127.0.0.1"]), not_before=start, not_after=end)
        cert, key = self._folder / f"{server}.crt", self._folder / f"{server}.key"
        issued.cert_chain_pems[0].write_to_path(cert)
        issued.private_key_pem.write_to_path(key)
        return {"tls_cert": cert, "tls_key": key, "ca_file": self.file}

    def context(self):
        return ssl.create_default_context(cafile=self.file)
