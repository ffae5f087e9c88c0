"""Certificates as openssl issues them."""

import shlex

from bench.rig import output


def openssl(folder, words):
    return output("openssl", *shlex.split(words), cwd=folder)


def issue(folder, *hosts, key="genpkey -quiet -algorithm EC -pkeyopt ec_paramgen_curve:P-256"):
    """Writes fullchain.pem and privkey.pem, under the authority in ca.pem."""
    if not (folder / "ca.pem").exists():
        openssl(folder, "req -x509 -newkey ed25519 -noenc -keyout ca.key -out ca.pem -subj /CN=authority")
    (folder / "privkey.pem").write_text(openssl(folder, key))
    names = ",".join(f"DNS:{host}" for host in hosts)
    extensions = f"-addext subjectAltName={names} -addext basicConstraints=CA:FALSE"
    own = openssl(folder, f"req -x509 -key privkey.pem -CA ca.pem -CAkey ca.key -days 90 -subj /CN=site {extensions}")
    (folder / "fullchain.pem").write_text(own + (folder / "ca.pem").read_text())
