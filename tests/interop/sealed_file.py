"""Reads a sealed file with Tink: prints its EDEK, or given the DEK in base64, its plaintext."""

import base64
import io
import shutil
import struct
import sys

import cbor2
import tink
from tink import secret_key_access, streaming_aead
from tink.proto import aes_gcm_hkdf_streaming_pb2, common_pb2, tink_pb2


def primitive(dek):
    key = aes_gcm_hkdf_streaming_pb2.AesGcmHkdfStreamingKey(key_value=dek)
    key.params.ciphertext_segment_size = 1 << 20
    key.params.derived_key_size = 32
    key.params.hkdf_hash_type = common_pb2.SHA256
    keyset = tink_pb2.Keyset(primary_key_id=1)
    entry = keyset.key.add(key_id=1, status=tink_pb2.ENABLED, output_prefix_type=tink_pb2.RAW)
    entry.key_data.type_url = "type.googleapis.com/google.crypto.tink.AesGcmHkdfStreamingKey"
    entry.key_data.key_material_type = tink_pb2.KeyData.SYMMETRIC
    entry.key_data.value = key.SerializeToString()
    streaming_aead.register()
    handle = tink.proto_keyset_format.parse(keyset.SerializeToString(), secret_key_access.TOKEN)
    return handle.primitive(streaming_aead.StreamingAead)


with open(sys.argv[1], "rb") as sealed:
    magic, version, length = struct.unpack(">8sHI", sealed.read(14))
    assert (magic, version) == (b"KEYVOUCH", 1)
    start = sealed.tell()
    header = cbor2.load(sealed)
    sealed.seek(start + length)
    if len(sys.argv) == 2:
        sys.stdout.buffer.write(header["edek"])
    else:
        body = io.BytesIO(sealed.read())
        with primitive(base64.b64decode(sys.argv[2])).new_decrypting_stream(body, header["aad"]) as plain:
            shutil.copyfileobj(plain, sys.stdout.buffer)
