"""A client of `keyvouch front` on other libraries, after docs/channel.md. It posts a text and prints the answer.

It checks the formats and the bindings. It does not check who signed the result, so it is not a client to use.
"""

import hashlib
import hmac
import http.client
import io
import os
import ssl
import sys
from pathlib import Path
from urllib.parse import urlsplit

import cbor2
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand
from pyhpke import AEADId, CipherSuite, KDFId, KEMId

ROUTES = "/.well-known/keyvouch/v1/"


def post(connection, target, body, fields=None):
    connection.request("POST", target, body, fields or {})
    response = connection.getresponse()
    answer = response.read()
    assert response.status == 200, answer
    return answer


def encode(item):
    return cbor2.dumps(item, canonical=True)


def result_in(cmw):
    kind, result, indicator = cbor2.loads(cmw)
    assert (kind, indicator) == ("application/vnd.keyvouch.result.v1+cose", 8)
    return result, cbor2.loads(cbor2.loads(result).value[2])


def derive(secret, salt, label):
    return HKDF(hashes.SHA256(), 32, salt, f"keyvouch/v1/channel/{label}".encode()).derive(secret)


def sized(width, data):
    return len(data).to_bytes(width) + data


def take(source, width):
    return source.read(int.from_bytes(source.read(width)))


def agree(address, suite_name, text):
    if suite_name == "x25519":
        kem, cose_key = KEMId.DHKEM_X25519_HKDF_SHA256, lambda raw: {1: 1, -1: 4, -2: raw}
    else:
        kem, cose_key = KEMId.DHKEM_P384_HKDF_SHA384, lambda raw: {1: 2, -1: 2, -2: raw[1:49], -3: raw[49:]}
    suite = CipherSuite.new(kem, KDFId.HKDF_SHA384, AEADId.EXPORT_ONLY)
    pair = suite.kem.derive_key_pair(os.urandom(48))
    share = encode(cose_key(pair.public_key.to_public_bytes()))
    offer = {"version": 1, "session_id": os.urandom(16), "nonce": os.urandom(32), "share": share, "passport": True}
    connection, fields = http.client.HTTPConnection(address), {"Keyvouch-Channel": offer["session_id"].hex()}

    answer = cbor2.loads(post(connection, ROUTES + "offer", encode(offer), fields))
    result, claims = result_in(answer["attestation"])
    [binding] = claims[-70004]
    assert (claims[3], claims[10]) == ("urn:keyvouch:channel:v1", offer["nonce"])
    assert (binding["kb-session-id"], binding["kb-usage"]) == (offer["session_id"], 2)
    assert binding["kb-key-value"] == encode(cose_key(answer["share"]))
    assert claims[-70005]["offer"] == hashlib.sha256(encode(offer)).digest()

    shared = suite.create_recipient_context(answer["share"], pair.private_key, b"keyvouch/v1/channel").export(b"", 32)
    secret = derive(shared, hashlib.sha256(encode([offer, answer["share"], result])).digest(), "secret")
    confirmation = encode({"result": result, "proof": derive(secret, b"", "client proof")})
    assert post(connection, ROUTES + "confirm", confirmation, fields) == derive(secret, b"", "server proof")

    def cipher(side):
        return AESGCM(derive(derive(secret, (5).to_bytes(8), f"{side} stream"), bytes(8), "key"))

    head = encode({"method": "POST", "target": "/", "fields": [], "body": True})
    wire = b""
    for position, (kind, plaintext) in enumerate([(0, head), (0, text), (1, encode([]))]):
        header = bytes([kind]) + len(plaintext).to_bytes(3)
        wire += header + cipher("client").encrypt(position.to_bytes(12), plaintext, header)
    back, records = io.BytesIO(post(connection, ROUTES + "stream", wire, fields | {"Keyvouch-Stream": "5"})), []
    while header := back.read(4):
        sealed = back.read(int.from_bytes(header[1:]) + 16)
        records.append((header[0], cipher("server").decrypt(len(records).to_bytes(12), sealed, header)))
    assert cbor2.loads(records[0][1])["status"] == 200 and records[-1] == (1, encode([]))
    return b"".join(plaintext for _, plaintext in records[1:-1])


def authenticate(address, text):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode, tls.keylog_filename = False, ssl.CERT_NONE, "keys.log"
    connection = http.client.HTTPSConnection(address, context=tls)
    connection.connect()
    # Python has no exporter, so this is RFC 8446 section 7.5 on the secret that OpenSSL logs.
    logged = [line.split() for line in Path("keys.log").read_text().splitlines()]
    secret = bytes.fromhex([line[2] for line in logged if line[0] == "EXPORTER_SECRET"][-1])
    algorithm = hashes.SHA384() if len(secret) == 48 else hashes.SHA256()

    def digest(data):
        return hashlib.new(algorithm.name, data).digest()

    def expand(key, label, data, length):
        info = length.to_bytes(2) + sized(1, b"tls13 " + label) + sized(1, digest(data))
        return HKDFExpand(algorithm, length, info).derive(key)

    def export(label, context, length):
        return expand(expand(secret, label, b"", len(secret)), b"exporter", context, length)

    prefix, finished_key = (
        export(b"EXPORTER-server authenticator " + what, b"", len(secret))
        for what in (b"handshake context", b"finished key")
    )
    for _ in range(2):
        context, extensions = os.urandom(32), b"\x00\x0d" + sized(2, sized(2, b"\x04\x03")) + b"\xff\xff\x00\x00"
        request = b"\x11" + sized(3, sized(1, context) + sized(2, extensions))
        source = io.BytesIO(post(connection, ROUTES + "challenge?passport", request))
        certificate, verify, finished = (source.read(1) + sized(3, take(source, 3)) for _ in range(3))
        assert (certificate[0], verify[0], finished[0], source.read()) == (11, 15, 20, b"")
        assert finished[4:] == hmac.digest(
            finished_key, digest(prefix + request + certificate + verify), algorithm.name
        )

        body = io.BytesIO(certificate[4:])
        assert take(body, 1) == context
        entry = io.BytesIO(take(body, 3))
        key, extension = x509.load_der_x509_certificate(take(entry, 3)).public_key(), take(entry, 2)
        signed = b" " * 64 + b"Exported Authenticator\0" + digest(prefix + request + certificate)
        key.verify(verify[8:], signed, ec.ECDSA(hashes.SHA256()))

        assert extension[:6] == b"\xff\xff" + (len(extension) - 4).to_bytes(2) + (len(extension) - 6).to_bytes(2)
        _, claims = result_in(extension[6:])
        spki = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
        assert (claims[3], claims[10]) == ("urn:keyvouch:tls:v1", digest(spki + export(b"Attestation", context, 32)))
        assert claims[-70005]["tls-key"] == hashlib.sha256(spki).digest()
    return post(connection, "/", text)


address, how, text = urlsplit(sys.argv[1]).netloc, sys.argv[2], sys.argv[3].encode()
print((authenticate(address, text) if how == "tls" else agree(address, how, text)).decode())
