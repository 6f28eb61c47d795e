"""A guest of Trustee's protocol on jwcrypto: prints a resource, fetched by cookie and by token."""

import base64
import hashlib
import http.cookiejar
import json
import sys
import urllib.request

from jwcrypto import jwe, jwk, jwt


def main(url, kind, resource):
    if kind == "RSA":
        key, algorithm = jwk.JWK.generate(kty="RSA", size=2048), "RSA-OAEP-256"
    else:
        key, algorithm = jwk.JWK.generate(kty="EC", crv=kind), "ECDH-ES+A256KW"
    direct = urllib.request.ProxyHandler({})
    with_jar = urllib.request.build_opener(direct, urllib.request.HTTPCookieProcessor(http.cookiejar.CookieJar()))

    def post(route, body):
        return json.load(with_jar.open(f"{url}/kbs/v0/{route}", json.dumps(body).encode()))

    nonce = post("auth", {"version": "0.4.0", "tee": "sample", "extra-params": ""})["nonce"]
    runtime = {"nonce": nonce, "tee-pubkey": {**key.export_public(as_dict=True), "alg": algorithm}}
    canonical = json.dumps({**runtime, "additional-evidence": ""}, sort_keys=True, separators=(",", ":"))
    report = {"svn": "1", "report_data": base64.b64encode(hashlib.sha384(canonical.encode()).digest()).decode()}
    evidence = {"primary_evidence": report, "additional_evidence": ""}
    token = post("attest", {"runtime-data": runtime, "tee-evidence": evidence})["token"]

    signer = jwk.JWK(**jwt.JWT(jwt=token).token.jose_header["jwk"])
    assert json.loads(jwt.JWT(jwt=token, key=signer).claims)["submods"]["cpu0"]["ear.status"] == "affirming"

    address = f"{url}/kbs/v0/resource/{resource}"
    by_token = urllib.request.Request(address, headers={"Authorization": f"Bearer {token}"})
    for reply in [with_jar.open(address), urllib.request.build_opener(direct).open(by_token)]:
        sealed = jwe.JWE(algs=[algorithm, "A256GCM"])
        sealed.deserialize(reply.read().decode(), key)
        sys.stdout.buffer.write(sealed.payload)


if __name__ == "__main__":
    main(*sys.argv[1:])
