"""A throwaway certificate authority, made with OpenSSL."""

import subprocess

from testkit import requirements


def make_certificates(folder):
    """Write NAME.crt and NAME.key for: ca, broker (127.0.0.1), elsewhere (another host) and client."""
    openssl = requirements.tool("openssl", "openssl")

    def issue(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        command = [openssl, "req", "-x509", *key, "-subj", f"/CN={name}", *files, *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    issue("ca")  # with no key usage, as Mosquitto's manual makes it
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    issue("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue("elsewhere", *signed, "-addext", "subjectAltName=DNS:elsewhere.invalid")
    issue("client", *signed)
    return folder
