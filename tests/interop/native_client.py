"""A guest without hardware that shares no code with Keyvouch and follows docs/protocol.md.

Arguments: URL, pin, credential, suite, secret's name. It prints the secret.
"""

import base64
import hashlib
import hmac
import os
import sys
import time
import urllib.request
import uuid

import cbor2
import jwt
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, x25519
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pyhpke import AEADId, CipherSuite, KDFId, KEMId, KEMKey

url, pin, credential, suite_name, secret_name = sys.argv[1:]
pin = bytes.fromhex(pin)
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
X25519 = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.CHACHA20_POLY1305)
P384 = CipherSuite.new(KEMId.DHKEM_P384_HKDF_SHA384, KDFId.HKDF_SHA384, AEADId.AES256_GCM)


def cbor(item):
    return cbor2.dumps(item, canonical=True)


def sha256(data):
    return hashlib.sha256(data).digest()


def b64u(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def from_b64u(text):
    return base64.urlsafe_b64decode(text + "==")


def public(key):
    return key.public_key().public_bytes_raw()


def sign(key, context, payload):
    protected, payload = cbor({1: -8, 4: public(key)}), cbor(payload)
    signature = key.sign(cbor(["Signature1", protected, context, payload]))
    return cbor(cbor2.CBORTag(18, [protected, {}, payload, signature]))


def verify(message, context, key_for):
    protected, _, payload, signature = cbor2.loads(message).value
    key = ed25519.Ed25519PublicKey.from_public_bytes(key_for(cbor2.loads(protected)[4]))
    key.verify(signature, cbor(["Signature1", protected, context, payload]))
    return cbor2.loads(payload)


def by_hash(keys):
    return lambda kid: next(key for key in keys if sha256(key) == kid)


def post(route, body):
    context = cbor(["keyvouch/v1/reply", route, sha256(body)])
    return verify(direct.open(url + route, body).read(), context, by_hash(trust["reply_keys"]))


def derive(label, factor):
    salt, info = f"ECA:salt:{label}:v1{enrolment}".encode(), f"ECA:info:{label}:v1".encode()
    return HKDF(hashes.SHA256(), 32, salt, info).derive(bf + factor)


def mac(label, factor, data):
    return hmac.digest(derive(label, factor), data, "sha256")


def renewal(session, bindings):
    audience = "urn:keyvouch:" + pin.hex()
    context = [pin, namespace, audience, bf, sha256(first_result), session["id"], session["nonce"], public(cnf)]
    procedure_id = sha256(cbor(["keyvouch/v1/renewal", *context, bindings, {}]))
    terms = {
        "namespace": namespace,
        "audience": audience,
        "binding_factor": bf,
        "renewal_factor": first_result,
        "session_id": session["id"],
        "nonce": session["nonce"],
        "cnf": public(cnf),
        "key_bindings": bindings,
    }
    payload = {
        "terms": terms,
        "proof": {"software": mac("keyvouch-proof", instance, procedure_id)},
        "timestamp": int(time.time()),
        "handover": {"key": public(identity), "signature": identity.sign(cbor(["keyvouch/v1/handover", public(cnf)]))},
    }
    return sign(cnf, b"keyvouch/v1/renewal", payload)


nonce = os.urandom(16)
key_set = direct.open(f"{url}/v1/trust?nonce={nonce.hex()}").read()
trust = verify(key_set, b"keyvouch/v1/trust", lambda kid: {pin: kid}[sha256(kid)])
assert trust["nonce"] == nonce and trust["expires"] > time.time()

raw = from_b64u(credential.removeprefix("kvc1."))
enrolment, bf, instance, namespace = str(uuid.UUID(bytes=raw[1:17])), raw[17:33], raw[33:65], raw[65:-4].decode()

kem, ihb = x25519.X25519PrivateKey.from_private_bytes(derive("encryption", instance)), sha256(bf + instance)
first = cbor({"kem_pub": public(kem), "ihb": ihb.hex()})
reply = post("/v1/bootstrap/phase1", cbor({"id": enrolment, "payload": first, "mac": mac("auth", instance, first)}))
sealed = from_b64u(verify(reply["phase2"], b"", lambda kid: kid)["C"])
opener = X25519.create_recipient_context(sealed[:32], KEMKey.from_pyca_cryptography_key(kem), b"ECA/v1/hpke")
opened = opener.open(sealed[32:], enrolment.encode())
vf, vnonce = opened[:-16], opened[-16:]

identity, now = ed25519.Ed25519PrivateKey.from_private_bytes(derive("composite-identity", vf)), int(time.time())
claims = {2: enrolment, 4: now + 300, 5: now, 6: now, 10: b64u(vnonce), 256: sha256(public(identity)).hex()}
claims |= {265: "urn:ietf:params:eat:profile:eca-v1", 273: ihb.hex(), 275: "attestation"}
claims[274] = b64u(mac("binding", vf, enrolment.encode() + ihb + public(identity) + vnonce))
first_result = post("/v1/bootstrap/phase3", cbor({"id": enrolment, "evidence": sign(identity, b"", claims)}))["result"]
assert verify(first_result, b"", by_hash(trust["result_keys"]))[2] == claims[256]

cnf = ed25519.Ed25519PrivateKey.generate()
if suite_name == "x25519":
    suite, private = X25519, x25519.X25519PrivateKey.generate()
    cose_key = cbor({1: 1, -1: 4, -2: public(private)})
else:
    suite, private = P384, ec.generate_private_key(ec.SECP384R1())
    point = private.public_key().public_numbers()
    cose_key = cbor({1: 2, -1: 2, -2: point.x.to_bytes(48, "big"), -3: point.y.to_bytes(48, "big")})

session = post("/v1/session", cbor({"nonce": os.urandom(16)}))
binding = {"kb-key-type": 1, "kb-key-value": cose_key, "kb-session-id": session["id"], "kb-usage": 1}
request = {
    "session_id": session["id"],
    "attestation": {"evidence": renewal(session, [binding])},
    "recipient": sha256(cose_key),
    "operations": [{"fetch-secret": {"key": secret_name}}],
}
body = sign(cnf, b"keyvouch/v1/release", request)
reply = post("/v1/release", body)
info, sealed = cbor(["keyvouch/v1/seal", "/v1/release", session["id"], sha256(body)]), reply["delivery"]["sealed"]
opener = suite.create_recipient_context(sealed["enc"], KEMKey.from_pyca_cryptography_key(private), info)
sys.stdout.buffer.write(opener.open(sealed["ciphertexts"][0]))

session = reply["next_session"]
token = post("/v1/renew", cbor({"evidence": renewal(session, []), "format": "ear"}))["result"]
signer = by_hash(trust["result_keys"])(bytes.fromhex(jwt.get_unverified_header(token)["kid"]))
ear = jwt.decode(
    token, ed25519.Ed25519PublicKey.from_public_bytes(signer), ["EdDSA"], audience="urn:keyvouch:" + pin.hex()
)
appraisal = ear["submods"]["guest"]
assert (appraisal["ear_status"], appraisal["eat_nonce"]) == ("affirming", b64u(session["nonce"]))
assert appraisal["ear_attester_claims"]["basis"] == "software" and ear["exp"] - ear["iat"] == 300
