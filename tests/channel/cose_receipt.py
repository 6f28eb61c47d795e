"""Verifies a receipt with pycose, and prints its model hash, request hash and security mode."""

import sys
from pathlib import Path

import cbor2
from pycose.keys import OKPKey
from pycose.keys.curves import Ed25519
from pycose.messages import Sign1Message


def verifies(protected, payload, signature):
    # pycose's own decoder predates cbor2 6, which gives the parts of a tag as a tuple.
    message = Sign1Message.from_cose_obj([protected, {}, payload, signature], allow_unknown_attributes=False)
    message.key = OKPKey(crv=Ed25519, x=bytes.fromhex(sys.argv[2]))
    return message.verify_signature()


receipt = cbor2.loads(Path(sys.argv[1]).read_bytes())
protected, unprotected, payload, signature = receipt.value
assert receipt.tag == 18 and cbor2.loads(protected) == {1: -8, 3: 61} and not unprotected
assert verifies(protected, payload, signature)
assert not verifies(protected, payload + b"\0", signature)
claims = cbor2.loads(payload)
print(claims[-65539].hex(), claims[-65540].hex(), claims[-65548])
